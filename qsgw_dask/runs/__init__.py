"""A method joined with a store and a cluster: starting, resuming and revisiting a run."""

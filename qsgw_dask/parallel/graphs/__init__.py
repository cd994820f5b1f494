"""One module for each graph of tasks, and what the tasks share."""

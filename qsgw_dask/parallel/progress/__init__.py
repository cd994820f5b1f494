"""How a run shows itself: on a terminal, in a notebook and on the dashboard."""

"""What the methods of `Run` compute from a stored iteration."""

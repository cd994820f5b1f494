"""Where arrays live and in what precision: NumPy or CuPy, and what stays on a GPU."""

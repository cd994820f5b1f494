"""What only a GPU needs: products by cuBLAS, two kernels of our own, and what stays resident."""

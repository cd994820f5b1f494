"""Im Π, its Hilbert transform, W and the offset-Γ."""

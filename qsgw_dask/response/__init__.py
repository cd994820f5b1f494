"""Im χ0, its Hilbert transform, W and the offset-Γ."""

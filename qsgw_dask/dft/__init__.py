"""The one-particle problem: basis, potential and density."""

"""Radial meshes and solvers, free atoms and spherical harmonics."""

"""Lattice points inside a sphere, and neighbour distances."""

import numpy as np

from qsgw_dask.crystal.structure import Crystal


def points_within(basis: np.ndarray, radius: float, centre: np.ndarray | None = None) -> np.ndarray:
    """Integer triples n with |(n + centre) · basis| ≤ radius, nearest first."""
    centre = np.zeros(3) if centre is None else centre
    reach_x = radius * np.linalg.norm(np.linalg.inv(basis), axis=0)
    ranges = [
        np.arange(int(np.floor(-c - r)), int(np.ceil(-c + r)) + 1)
        for c, r in zip(centre, reach_x, strict=True)
    ]
    points_gx = np.stack(np.meshgrid(*ranges, indexing="ij"), axis=-1).reshape(-1, 3)
    length_g = np.linalg.norm((points_gx + centre) @ basis, axis=1)
    # The odd factor keeps a radius that is itself a lattice distance from splitting its shell.
    inside = np.flatnonzero(length_g <= radius * (1 + 3.7e-8))
    return points_gx[inside[np.argsort(length_g[inside], kind="stable")]]


def reduce_basis(basis: np.ndarray) -> np.ndarray:
    """The unimodular matrix that makes the rows of `basis` the shortest possible."""
    from ase.geometry import minkowski_reduce

    return np.asarray(minkowski_reduce(basis)[1], dtype=int)


def reduced_steps(reciprocal: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """The shortest three vectors that span a mesh."""
    step = reciprocal / np.array(shape)[:, None]
    return reduce_basis(step) @ step


def shortest_images(vectors_px: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Periodic images of each vector, and weights shared equally by the shortest of them."""
    reduced = reduce_basis(basis) @ basis
    fractions_px = vectors_px @ np.linalg.inv(reduced)
    shifts_ix = np.stack(np.meshgrid(*[np.arange(-2, 3)] * 3), axis=-1).reshape(-1, 3)
    images_pix = ((fractions_px - np.rint(fractions_px))[:, None] + shifts_ix) @ reduced
    length_pi = np.linalg.norm(images_pix, axis=-1)
    shortest_pi = length_pi < length_pi.min(axis=1, keepdims=True) + 1e-6
    return images_pix, shortest_pi / shortest_pi.sum(axis=1, keepdims=True)


def nearest_distances(crystal: Crystal) -> np.ndarray:
    """Distance from each atom to the nearest image of each atom, its own images included."""
    positions_ax = crystal.positions_ax
    distance_aa = np.empty((len(positions_ax),) * 2)
    for atom, position in enumerate(positions_ax):
        images_aix, _ = shortest_images(positions_ax - position, crystal.lattice)
        length_ai = np.linalg.norm(images_aix, axis=-1)
        distance_aa[atom] = np.where(length_ai > 1e-9, length_ai, np.inf).min(axis=1)
    return distance_aa

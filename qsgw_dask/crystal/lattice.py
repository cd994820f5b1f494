"""Lattice points inside a sphere, and neighbour distances."""

from functools import lru_cache

import numpy as np

from qsgw_dask.crystal.structure import Crystal

# Squared lengths that differ by a smaller share than this belong to one shell.
_SAME_SHELL = 1e-11
# Far above rounding, and without any symmetry: no two lengths stay equal under this strain.
_TIE_BREAKER = np.eye(3) + 1e-9 * np.sqrt([[2, 3, 5], [3, 7, 11], [5, 11, 13]])
# The box around a sphere, against that along orthogonal vectors. Reduced vectors stay below 2.
_MOST_SKEW = 3.7


def points_within(basis: np.ndarray, radius: float, centre: np.ndarray | None = None) -> np.ndarray:
    """Integer triples n with |(n + centre) · basis| ≤ radius, nearest first, and those of one
    shell in lexicographic order. The list for a smaller radius is the beginning of this one.

    Processes exchange arrays in this order, so BLAS, which rounds differently on each processor,
    has no part in the lengths.
    """
    centre = np.zeros(3) if centre is None else centre
    if (change := unskewing(basis)) is not None:
        return (
            points_within(change @ basis, radius, centre @ np.rint(np.linalg.inv(change))) @ change
        )
    reach_x = radius * np.linalg.norm(np.linalg.inv(basis), axis=0)
    low_x, high_x = np.floor(-centre - reach_x).astype(int), np.ceil(-centre + reach_x).astype(int)
    a, b, c = (
        vector[:, None] * (np.arange(low, high + 1) + shift)
        for vector, low, high, shift in zip(basis, low_x, high_x, centre, strict=True)
    )
    box = (a[:, :, None] + b[:, None])[..., None] + c[:, None, None]
    x, y, z = np.square(box, out=box).reshape(3, -1)
    square_g = x + y + z
    # The odd factor keeps a radius that is itself a lattice distance from splitting its shell.
    inside_g = np.flatnonzero(square_g <= (radius * (1 + 3.7e-8)) ** 2)
    inside_g = inside_g[np.argsort(square_g[inside_g])]
    sorted_g, shell_g = square_g[inside_g], np.zeros(len(inside_g), int)
    np.cumsum(sorted_g[1:] > sorted_g[:-1] * (1 + _SAME_SHELL), out=shell_g[1:])
    shell_g *= len(square_g)
    inside_g = np.sort(shell_g + inside_g) - shell_g
    return np.column_stack(np.unravel_index(inside_g, box.shape[1:])) + low_x


def reduce_basis(basis: np.ndarray) -> np.ndarray:
    """The unimodular matrix that makes the rows of `basis` the shortest possible.

    Among bases that are equally short, the choice does not depend on rounding.
    """
    from ase.geometry import minkowski_reduce

    return np.asarray(minkowski_reduce(basis @ _TIE_BREAKER)[1], dtype=int)


def unskewing(basis: np.ndarray) -> np.ndarray | None:
    """`reduce_basis`, if a box along these vectors would be mostly empty."""
    skew = np.prod(np.linalg.norm(np.linalg.inv(basis), axis=0)) * abs(np.linalg.det(basis))
    return _reduction(tuple(basis.ravel())) if skew > _MOST_SKEW else None


@lru_cache(maxsize=8)
def _reduction(elements: tuple[float, ...]) -> np.ndarray:
    return reduce_basis(np.reshape(elements, (3, 3)))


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

"""The screening modes: the few combinations of the Coulomb eigenbasis that χ0 and W are held in."""

from collections.abc import Sequence

import numpy as np

from qsgw_dask.crystal.symmetry import Operation
from qsgw_dask.device.backend import Array, after_identity, eigh, from_upper
from qsgw_dask.dft.bloch_space import BlochSpace
from qsgw_dask.dft.sizes import DOUBLE, Cost, Workload
from qsgw_dask.products.symmetry import outer_average


def mode_weights(transition_p: np.ndarray) -> np.ndarray:
    """What a transition of this energy counts towards the choice of screening modes.

    It is −χ0 with 1 Ha added to every transition energy, so that the high transitions, which matter
    for Σc and little for the static ε, get their modes too.
    """
    return 2 / (transition_p + 1.0)


def strength_cost(work: Workload, pairs: int) -> Cost:
    """Of Σ w Z Z* in the mixed basis: the sum, BLAS's copy of it, and the conjugate of Z."""
    size = work.products
    return Cost(work.term * pairs * size**2 / 2, work.z_item * size * (2 * size + pairs))


def screening_modes(strength_mm: Array, tolerance: float) -> Array:
    """The eigenvectors of `strength` above the tolerance, strongest first, in whole multiplets."""
    strength_m, vectors = eigh(-strength_mm)
    count = max(1, int(np.count_nonzero(-strength_m > tolerance)))
    while count < len(strength_m) and strength_m[count] / strength_m[count - 1] > 0.998:
        count += 1
    return vectors[:, :count]


def mode_functions(
    space: BlochSpace,
    coulomb_im: Array,
    strength_ii: Array,
    group: Sequence[Operation],
    tolerance: float,
    head: bool,
) -> Array:
    """Their coordinates, from the upper triangle of the strength summed over inequivalent k.

    A `head`, the first function at an offset point, stays as it is.
    """
    mean_ii = outer_average(space, from_upper(strength_ii.astype(coulomb_im.dtype)), group)
    body_im = coulomb_im[:, int(head) :]
    modes_mm = screening_modes(body_im.conj().T @ mean_ii @ body_im, tolerance)
    return coulomb_im @ after_identity(int(head), modes_mm)


def modes_cost(work: Workload) -> Cost:
    """The average over the group holds up to nine matrices of the mixed basis."""
    size = work.products
    return Cost(work.eigensolver(size) + 4 * work.term * size**3, 9 * DOUBLE * size**2)

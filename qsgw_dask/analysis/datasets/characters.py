"""Energies at a set of k, together with where each state lives."""

from collections.abc import Sequence

import numpy as np

from qsgw_dask.analysis.band_structure import BandStructure, along_k
from qsgw_dask.analysis.projections import Projector
from qsgw_dask.dft.basis import Basis
from qsgw_dask.dft.multiplets import share_in_multiplets, whole_multiplets

# The energies [s, k, n], and the weights [s, c, k, n, p] of every component c of every state.
# p = 0 is its norm, and the other p run over (atom, orbital).
Characters = tuple[np.ndarray, np.ndarray]


def characters(
    structure: BandStructure, basis: Basis, projector: Projector, orbitals: str | None
) -> Characters:
    """At one k. The states of a multiplet are any mixture of each other, so they get its mean."""
    energy_sn, vectors_sbn = np.linalg.eigh(structure.hamiltonian(basis))
    count = structure.count
    weight_scnp = []
    for energy_n, vectors_bn in zip(energy_sn, vectors_sbn, strict=True):
        whole = whole_multiplets(energy_n, count)
        vectors_cbn = structure.along_moment(vectors_bn[:, :whole])
        weight_cnp = np.sum(np.abs(vectors_cbn) ** 2, axis=1)[..., None]
        if orbitals:
            sphere_cun = basis.waves.sphere_un @ vectors_cbn
            inside_cnp = [projector.weights(x, orbitals).reshape(whole, -1) for x in sphere_cun]
            weight_cnp = np.concatenate([weight_cnp, inside_cnp], axis=2)
        weight_scnp.append(share_in_multiplets(weight_cnp, energy_n[:whole], 1)[:, :count])
    return energy_sn[:, None, :count], np.array(weight_scnp)[:, :, None]


def joined(points: Sequence[Characters]) -> Characters:
    energies, weights = zip(*points, strict=True)
    return along_k(energies, 1), along_k(weights, 2)

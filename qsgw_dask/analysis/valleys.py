"""The local minima of the conduction band and the local maxima of the valence band."""

from typing import NamedTuple

import numpy as np

from qsgw_dask.analysis.band_structure import BandStructure, Edge, EdgeBand
from qsgw_dask.analysis.edges import descend, lowest_samples, on_symmetry

# In 1/bohr: the first step of a descent, which must not leave a shallow valley, and the distance
# within which two descents have found the same one.
_FIRST_STEP, _SAME = 0.02, 0.04
_MOST_STARTS = 8


class Valley(NamedTuple):
    edge: Edge
    copies: int  # in the zone


def find_valleys(structure: BandStructure, sign: int, within: float) -> list[Valley]:
    """Of the top full (−1) or lowest empty (+1) spinor band, `within` this energy of its edge.

    The edge comes first. Descents start from the dips on the standard path and the density mesh.
    """
    assert structure.edges is not None and structure.components == 2
    edge, zone, mesh = structure.edges[sign > 0], structure.zone, structure.mesh()
    mesh_k, path_k = (sign * each[0, :, edge.band] for each in structure.samples_skn)
    kpoints_kx = np.concatenate([structure.path_kx, mesh.kpoints_kx])
    energy_k, highest = np.concatenate([path_k, mesh_k]), sign * edge.energy + within
    walled_k = np.pad(path_k, 1, constant_values=np.inf)
    dips = np.flatnonzero((path_k <= walled_k[:-2]) & (path_k <= walled_k[2:]))
    starts = {*dips, *lowest_samples(kpoints_kx, energy_k, mesh, within)}
    band = EdgeBand(structure, sign, (0, edge.band))

    def is_new(kpoint: np.ndarray, known: list[np.ndarray]) -> bool:
        return all(_distances(structure, kpoint, each).min() > _SAME for each in known)

    found, tried = [edge], [edge.kpoint]
    for start in sorted(starts, key=energy_k.__getitem__):
        if energy_k[start] > highest or len(tried) > _MOST_STARTS:
            break
        if not is_new(kpoints_kx[start], tried):
            continue
        tried.append(kpoints_kx[start])
        bottom = descend(band, kpoints_kx[start], _FIRST_STEP, zone.reciprocal)
        energy, kpoint = on_symmetry(band, *bottom, mesh, zone.reciprocal)
        if is_new(kpoint, [each.kpoint for each in found]):
            kpoint = zone.representative(kpoint, structure.operations)
            label = zone.locate(kpoint, structure.operations)
            found.append(Edge(sign * energy, kpoint, 0, edge.band, label))
    found.sort(key=lambda each: sign * each.energy)
    return [Valley(each, _copies(structure, each.kpoint)) for each in found]


def _copies(structure: BandStructure, kpoint: np.ndarray) -> int:
    keeping = np.count_nonzero(_distances(structure, kpoint, kpoint) < 1e-4)
    return len(structure.operations) // int(keeping)


def _distances(structure: BandStructure, kpoint: np.ndarray, other: np.ndarray) -> np.ndarray:
    """From each image of k to the other point; exact only where they are short."""
    offset_ox = kpoint @ np.array([each.action_k for each in structure.operations]) - other
    return np.linalg.norm((offset_ox - np.rint(offset_ox)) @ structure.zone.reciprocal, axis=1)

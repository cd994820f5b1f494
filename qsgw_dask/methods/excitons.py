"""Excitons on a fine mesh, with the static W of a coarse one."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qsgw_dask.device.backend import Array, adjoint
from qsgw_dask.dft.model import Model
from qsgw_dask.dft.overlaps import shifted_overlap, sphere_phases
from qsgw_dask.dft.sewing import turned
from qsgw_dask.dft.waves import Waves
from qsgw_dask.methods.problem import Problem
from qsgw_dask.response.band_window import BandWindow
from qsgw_dask.response.bethe_salpeter import Light, lowest_excitons, spectrum
from qsgw_dask.response.fine_attraction import NestedMeshes, Overlaps, fine_attraction, normalised
from qsgw_dask.response.ladders import Operator, product_with

# So many are sought. The last level may lack partners, and is not reported.
_SOUGHT = 16
# Levels this close, in hartree or as a share of the binding, are one. The local fields are those of
# an offset point, which splits them.
_SAME_LEVEL, _SAME_SHARE = 4e-5, 1e-3


@dataclass(frozen=True, eq=False)
class WindowStates:
    """One spin's `window_waves` at the irreducible points of a mesh."""

    problem: Problem
    window: BandWindow
    waves_k: Sequence[Waves]

    def at(self, model: Model, j: int) -> Waves:
        mesh = self.problem.mesh
        operation = mesh.operations[mesh.operation_j[j]]
        return turned(
            self.waves_k[mesh.parent_j[j]], model.layout, operation, self.problem.conjugation
        )


class Attraction(NamedTuple):
    """The parts of `fine_attraction` for one spin."""

    coarse_xx: Array
    cell: Overlaps
    near: Overlaps


class Excitons(NamedTuple):
    """`strength_ov` is 2 |d†ψ|² for each offset point, and `weight_vskn` is the share of the hole
    or the electron in each band at each irreducible k."""

    energy_v: np.ndarray
    strength_ov: np.ndarray
    weight_vskn: np.ndarray


def window_waves(waves: Waves, energy_n: np.ndarray, window: BandWindow) -> Waves:
    """Those of a multiplet that the window cuts are zero."""
    [kept_n] = window.kept(energy_n[None])
    return waves[window.bands].apply(lambda values: values * kept_n)


def cell_overlaps(
    model: Model, meshes: NestedMeshes, masked: WindowStates, fine: WindowStates
) -> Overlaps:
    return _overlaps(model, masked, fine, meshes.cell[0], meshes.point_jd)


def near_overlaps(
    model: Model, meshes: NestedMeshes, masked: WindowStates, coarse: WindowStates
) -> Overlaps:
    half, target_jb = len(meshes.near_bx) // 2 + 1, meshes.neighbour_jb
    found = _overlaps(model, masked, coarse, meshes.near_bx[:half], target_jb[:, :half])
    opposite = target_jb[:, half:], np.arange(1, half)
    return Overlaps(*(np.hstack([each, adjoint(each[opposite])]) for each in found))


def _overlaps(
    model: Model,
    left: WindowStates,
    right: WindowStates,
    steps_dx: np.ndarray,
    point_jd: np.ndarray,
) -> Overlaps:
    dtype, reciprocal = left.waves_k[0].plane_gn.dtype, model.cell.crystal.reciprocal
    phases_da = [[x.astype(dtype) for x in sphere_phases(model, y @ reciprocal)] for y in steps_dx]
    few = len(right.problem.mesh) == len(point_jd)
    waves_j = [right.at(model, j) for j in range(len(point_jd))] if few else []
    rows = []
    for j, point_d in enumerate(point_jd):
        masked = left.at(model, j)
        waves_d = (waves_j[each] if few else right.at(model, each) for each in point_d)
        given = zip(waves_d, steps_dx, phases_da, strict=True)
        rows.append([shifted_overlap(model, masked, *each) for each in given])
    return split_overlaps(np.array(rows), left.window, right.window)


def split_overlaps(overlap_xmn: np.ndarray, left: BandWindow, right: BandWindow) -> Overlaps:
    m, n = left.valence, right.valence
    return Overlaps(overlap_xmn[..., :m, :n].copy(), overlap_xmn[..., m:, n:].copy())


def transitions(energy_sjn: Sequence[np.ndarray], windows_s: Sequence[BandWindow]) -> np.ndarray:
    """D[(spin, j, v, c)]. A pair that the window leaves out is inert, and as high as any."""
    parts = []
    for energy_jn, window in zip(energy_sjn, windows_s, strict=True):
        hole_jv, electron_jc = np.split(energy_jn[:, window.bands], [window.valence], axis=1)
        kept_jv, kept_jc = np.split(window.kept(energy_jn), [window.valence], axis=1)
        own_jvc = electron_jc[:, None] - hole_jv[:, :, None]
        own_jvc[~(kept_jv[:, :, None] & kept_jc[:, None])] = own_jvc.max()
        parts.append(own_jvc.ravel())
    return np.concatenate(parts)


def pair_hamiltonian(
    meshes: NestedMeshes,
    tensor_xx: np.ndarray,
    transition_x: np.ndarray,
    attractions_s: Sequence[Attraction],
) -> Operator:
    """H = D − K. The attraction keeps the spin."""
    products_s = [
        fine_attraction(
            meshes, tensor_xx, product_with(matrix_xx), Overlaps(*map(normalised, cell)), near
        )
        for matrix_xx, cell, near in attractions_s
    ]
    sizes = [np.prod([*meshes.fine, *(x.shape[3] for x in each.cell)]) for each in attractions_s]

    def product(vectors_xv: np.ndarray) -> np.ndarray:
        parts = zip(products_s, np.split(vectors_xv, np.cumsum(sizes)[:-1]), strict=True)
        return transition_x[:, None] * vectors_xv - np.vstack([each(x) for each, x in parts])

    return product


def dielectric_function(pairs: Sequence[Any], light: Light, points_w: np.ndarray) -> np.ndarray:
    """`pairs` are the arguments of `pair_hamiltonian`."""
    return spectrum(pair_hamiltonian(*pairs), light, points_w)


def excitons(
    pairs: Sequence[Any],
    lights_o: Sequence[Light],
    problem: Problem,
    windows_s: Sequence[BandWindow],
) -> Excitons:
    energy_v, states_xv = lowest_excitons(pair_hamiltonian(*pairs), lights_o[0], pairs[2], _SOUGHT)
    same = max(_SAME_LEVEL, _SAME_SHARE * (pairs[2].min() - energy_v[0]))
    level_v = np.cumsum(np.diff(energy_v, prepend=-np.inf) > same)
    same_vv = (level_v[:, None] == level_v)[level_v < max(2, level_v[-1])]
    mean_vv = same_vv / same_vv.sum(axis=1, keepdims=True)
    strength_ov = 2 * np.abs(np.array([each.dipole_x for each in lights_o]).conj() @ states_xv) ** 2

    mesh = problem.mesh
    rest_xv = np.abs(states_xv / np.linalg.norm(states_xv, axis=0)) ** 2 @ mean_vv.T
    shape = len(windows_s), len(mesh.irreducible_k), max(each.stop for each in windows_s)
    weight_sknv = np.zeros((*shape, len(mean_vv)))
    for spin, window in enumerate(windows_s):
        own_xv, rest_xv = np.split(rest_xv, [len(mesh) * window.valence * window.conduction])
        own_jvcx = own_xv.reshape(len(mesh), window.valence, window.conduction, -1)
        own_jnv = np.hstack([own_jvcx.sum(axis=2), own_jvcx.sum(axis=1)])
        np.add.at(weight_sknv[spin, :, window.bands], mesh.parent_j, own_jnv)
    return Excitons(mean_vv @ energy_v, strength_ov @ mean_vv.T, np.moveaxis(weight_sknv, 3, 0))

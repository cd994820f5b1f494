"""The graphs of the Bethe-Salpeter equation: the attraction of a coarse step, and the pairs of a
fine mesh and of its shifted twin."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.batching import batches
from qsgw_dask.dft.model import Operator, potential_change
from qsgw_dask.dft.states import States
from qsgw_dask.dft.waves import Waves
from qsgw_dask.io.store.large_arrays import Series
from qsgw_dask.methods import excitons
from qsgw_dask.methods.excitons import Attraction, WindowStates
from qsgw_dask.methods.levels import Levels
from qsgw_dask.methods.shifted_pairs import PairSolver, ShiftedPairs
from qsgw_dask.methods.slab_attraction import short_wave_attraction, with_short_waves
from qsgw_dask.parallel.graphs.ladders import optical_graph, rungs_graph
from qsgw_dask.parallel.graphs.modes import Modes
from qsgw_dask.parallel.graphs.step import Context, Step
from qsgw_dask.parallel.graphs.stored import StoredFunctions
from qsgw_dask.parallel.tasks import DEVICE, constant, task
from qsgw_dask.response.attraction import attraction_matrix
from qsgw_dask.response.band_window import BandWindow
from qsgw_dask.response.fine_attraction import NestedMeshes, Overlaps
from qsgw_dask.response.screened import ScreenedInteraction
from qsgw_dask.selfenergy.interpolation import LatticeCorrection

_POINTS_AT_ONCE = 32


class Coarse(NamedTuple):
    """For one spin: the attraction, the overlaps of neighbours, and the masked `WindowStates`."""

    matrix: Delayed
    near: Delayed
    masked: Delayed


class Sample(NamedTuple):
    """The pairs of a fine mesh: their energies, and for each spin their overlaps with the coarse
    states and their amplitudes at each offset point."""

    meshes: NestedMeshes
    transitions: Delayed
    cell_s: Sequence[Delayed]
    amplitudes_so: Sequence[Sequence[Delayed]]

    def pairs(self, tensor_xx: np.ndarray, coarse_s: Sequence[Coarse]) -> list[Any]:
        """The arguments of `pair_hamiltonian`."""
        parts = zip(coarse_s, self.cell_s, strict=True)
        found = [task("attraction", Attraction, x.matrix, cell, x.near) for x, cell in parts]
        return [self.meshes, tensor_xx, self.transitions, found]


def coarse_graph(
    step: Step,
    w: ScreenedInteraction,
    tensor_xx: np.ndarray,
    meshes: NestedMeshes,
    spin: int,
    window: BandWindow,
) -> Coarse:
    vertices_q, sewing, _ = rungs_graph(step, w, spin, window)
    given = constant("mesh", step.job.problem.mesh), vertices_q, sewing, np.zeros(3)
    matrix = task("attraction", attraction_matrix, *given, on=DEVICE)
    if meshes.crystal.slab is not None:
        matrix = _short_waves_graph(step, w, tensor_xx, spin, window, matrix)
    masked, waves = (_window_states(step, spin, window, each) for each in ("masked", "waves"))
    near = task("overlaps", excitons.near_overlaps, _model(step), meshes, masked, waves)
    return Coarse(matrix, near, masked)


def centred_graph(
    step: Step,
    meshes: NestedMeshes,
    coarse_s: Sequence[Coarse],
    windows_s: Sequence[BandWindow],
    modes_q: Mapping[int, Modes],
) -> Sample:
    cell_s, amplitudes_so = [], []
    for spin, window in enumerate(windows_s):
        given = meshes, coarse_s[spin].masked, _window_states(step, spin, window, "waves")
        cell_s.append(task("overlaps", excitons.cell_overlaps, _model(step), *given))
        amplitudes_so.append([optical_graph(step, *each, spin, window) for each in modes_q.items()])
    transitions = task("D", _transitions, step.context, step.states.shared_levels, windows_s)
    return Sample(meshes, transitions, cell_s, amplitudes_so)


def shifted_graph(
    step: Step,
    meshes: NestedMeshes,
    coarse_s: Sequence[Coarse],
    windows_s: Sequence[BandWindow],
    modes_q: Mapping[int, Modes],
    correction: Delayed | None,
) -> tuple[Sample, list[Delayed]]:
    """Also the tasks that solve for the states."""
    given = _model(step), step.states.shared_density, step.job.placement.dtype
    counts = tuple(each.count for each in modes_q.values())
    shared = step.context, task("potential", potential_change, *given), correction, windows_s
    stored, masked_s = step.arrays.pairs(step.number), [each.masked for each in coarse_s]
    parts = [
        task(
            "pairs",
            _pairs,
            stored,
            d,
            points,
            masked_s,
            meshes,
            step.modes,
            counts,
            *shared,
            on=DEVICE,
        )
        for d in range(len(meshes.cell[0]))
        for points in batches(len(meshes.point_jd), _POINTS_AT_ONCE)
    ]
    joined_s = [task("join", _joined, parts, meshes, spin) for spin in range(len(windows_s))]
    energies_s = [task("join", attrgetter("energy_pn"), each) for each in joined_s]
    transitions = task("D", excitons.transitions, energies_s, windows_s)
    cell_s = [task("overlaps", _cell, each, meshes) for each in joined_s]
    amplitudes_so = [
        [task("Z(optics)", _of_offset, each, *x) for x in enumerate(counts)] for each in joined_s
    ]
    return Sample(meshes, transitions, cell_s, amplitudes_so), parts


def _short_waves_graph(
    step: Step,
    w: ScreenedInteraction,
    tensor_xx: np.ndarray,
    spin: int,
    window: BandWindow,
    matrix: Delayed,
) -> Delayed:
    problem, shared = step.job.problem, (step.coulomb, constant("W", w))
    found_q = [
        each
        for q in range(problem.irreducible, len(problem.qpoints))
        for each in step.over_mesh(
            "rungs", short_wave_attraction, q, spin, len(problem.mesh), window, q, *shared
        )
    ]
    given = step.shared_problem, step.states.shared_levels, spin, window, found_q, tensor_xx
    return task("attraction", with_short_waves, matrix, *given, on=DEVICE)


def _model(step: Step) -> Delayed:
    return task("model", attrgetter("products.model"), step.context)


def _window_states(step: Step, spin: int, window: BandWindow, kind: str) -> Delayed:
    states_k = step.states.states_k[: step.job.problem.irreducible]
    waves_k = [task("window", _window_waves, each, spin, window, kind) for each in states_k]
    return task("window", WindowStates, step.shared_problem, window, waves_k)


def _window_waves(states_s: list[States], spin: int, window: BandWindow, kind: str) -> Waves:
    return excitons.window_waves(getattr(states_s[spin], kind), states_s[spin].energy_n, window)


def _transitions(context: Context, levels: Levels, windows_s: Sequence[BandWindow]) -> np.ndarray:
    energy_sjn = levels.energy_skn[:, context.job.problem.mesh.parent_j]
    return excitons.transitions(list(energy_sjn), windows_s)


def _pairs(
    stored: Series,
    d: int,
    points: range,
    masked_s: Sequence[WindowStates],
    meshes: NestedMeshes,
    *solver: Any,
) -> list[ShiftedPairs]:
    """From the store, if an earlier command has left them."""
    arrays_sx = [
        [stored[f"{name}-s{spin}-d{d}-k{points.start}"] for name in ShiftedPairs.__match_args__]
        for spin in range(len(masked_s))
    ]
    if all(each.is_whole(len(points)) for each in chain(*arrays_sx)):
        return [ShiftedPairs(*(each.read() for each in arrays_x)) for arrays_x in arrays_sx]
    found_s = _solver(*solver).at_step(meshes, masked_s, d, points)
    for array, values in zip(chain(*arrays_sx), chain(*found_s), strict=True):
        array.save(values)
    return found_s


def _solver(
    modes: StoredFunctions,
    counts: Sequence[int],
    context: Context,
    potential: Operator,
    correction: LatticeCorrection | None,
    windows_s: Sequence[BandWindow],
) -> PairSolver:
    job, modes_o = context.job, []
    for q, count in enumerate(counts):
        space = context.space(q)
        coefficients_im = space.coefficients(modes.projector(q, space)[:, :count].conj())
        modes_o.append((replace(space, conjugation=None), coefficients_im.conj()))
    given = context.products, context.couplings(), potential, correction, windows_s, modes_o
    return PairSolver(job.problem, job.device, *given)


def _joined(parts: list[list[ShiftedPairs]], meshes: NestedMeshes, spin: int) -> ShiftedPairs:
    """In the order of the fine mesh."""
    order = np.unique(meshes.point_jd.T, return_index=True)[1]
    arrays = zip(*(each[spin] for each in parts), strict=True)
    return ShiftedPairs(*(np.concatenate(each)[order] for each in arrays))


def _cell(pairs: ShiftedPairs, meshes: NestedMeshes) -> Overlaps:
    return Overlaps(pairs.holes_pvv[meshes.point_jd], pairs.electrons_pcc[meshes.point_jd])


def _of_offset(pairs: ShiftedPairs, offset: int, count: int) -> np.ndarray:
    return pairs.amplitude_povcm[:, offset, ..., :count].copy()

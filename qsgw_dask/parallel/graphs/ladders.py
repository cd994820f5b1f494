"""The graph of the ladders: Z and static W → the attraction → the poles that it adds to χ0."""

from collections.abc import Mapping, Sequence
from operator import attrgetter
from typing import NamedTuple

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.dft.states import States
from qsgw_dask.methods.electron_hole import optical_amplitudes, pair_factors, window_sewing
from qsgw_dask.methods.ladders import poles_at
from qsgw_dask.parallel.graphs.modes import Modes
from qsgw_dask.parallel.graphs.step import Context, Step
from qsgw_dask.parallel.tasks import DEVICE, constant, task
from qsgw_dask.response.band_window import BandWindow
from qsgw_dask.response.screened import ScreenedInteraction

_POINTS_AT_ONCE = 128


class Rungs(NamedTuple):
    """For one spin: the arguments of `attraction_matrix`, and the amplitudes at each q."""

    vertices_q: Delayed
    sewing: Delayed
    amplitudes_q: list[Delayed]


def rungs_graph(step: Step, w: ScreenedInteraction, spin: int, window: BandWindow) -> Rungs:
    problem, shared = step.job.problem, constant("W", w)
    factors_q = [
        each
        for q in range(problem.irreducible)
        for each in step.over_mesh(
            "rungs", pair_factors, q, spin, len(problem.mesh), window, q, step.coulomb, shared
        )
    ]
    vertices_q, amplitudes_q = (
        [task("rungs", attrgetter(name), each) for each in factors_q]
        for name in ("vertices", "amplitude_jvcm")
    )
    sewing = task("sewing", _sewing, step.context, step.mesh_states, spin, window, on=DEVICE)
    return Rungs(task("rungs", list, vertices_q), sewing, amplitudes_q)


def optical_graph(step: Step, q: int, modes: Modes, spin: int, window: BandWindow) -> Delayed:
    """The amplitudes of every point at the offset point q."""
    given = window, q, step.modes, modes.count
    parts = step.over_mesh("Z(optics)", optical_amplitudes, q, spin, _POINTS_AT_ONCE, *given)
    return task("join", np.concatenate, parts)


def ladders_graph(
    step: Step,
    w: ScreenedInteraction,
    windows_s: Sequence[BandWindow],
    modes_q: Mapping[int, Modes],
) -> dict[int, list[Delayed]]:
    """The `Poles` of each spin, for each q-point."""
    problem, head = step.job.problem, w.head.weights().screened
    shared = step.shared_problem, step.states.shared_levels
    poles_q: dict[int, list[Delayed]] = {q: [] for q in modes_q}
    offsets = range(problem.irreducible, len(problem.qpoints))
    for spin, window in enumerate(windows_s):
        vertices_q, sewing, amplitudes_q = rungs_graph(step, w, spin, window)
        amplitudes_q += [optical_graph(step, q, modes_q[q], spin, window) for q in offsets]
        for q in range(problem.irreducible):
            served = [q] if q else [0, *offsets]
            given = vertices_q, sewing, head, [amplitudes_q[each] for each in served]
            found = task("ladders", poles_at, *shared, spin, window, q, *given, on=DEVICE)
            for place, each in enumerate(served):
                poles_q[each].append(task("ladders", list.__getitem__, found, place))
    return poles_q


def _sewing(
    context: Context, states_ks: list[list[States]], spin: int, window: BandWindow
) -> dict[int, np.ndarray]:
    job, states_k = context.job, [each[spin] for each in states_ks]
    return window_sewing(context.products.model, job.problem, states_k, window, job.device)

"""The Bethe-Salpeter equation on the workers, from a GW step on each of its two meshes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.methods import excitons
from qsgw_dask.methods.spectroscopy import dielectric_function, dispersion
from qsgw_dask.parallel.graphs.excitons import (
    Coarse,
    Sample,
    centred_graph,
    coarse_graph,
    shifted_graph,
)
from qsgw_dask.parallel.graphs.screening import static_chi0_graph
from qsgw_dask.parallel.gw_step import ParallelStep
from qsgw_dask.parallel.tasks import DEVICE, task
from qsgw_dask.response.band_window import BandWindow
from qsgw_dask.response.bethe_salpeter import Light, screened_light
from qsgw_dask.response.fine_attraction import NestedMeshes


def bethe_salpeter(
    coarse: ParallelStep,
    fine: ParallelStep,
    windows_s: Sequence[BandWindow],
    points_w: np.ndarray,
    ladders: bool,
) -> tuple[np.ndarray, excitons.Excitons]:
    """ε[offset point, frequency] from the shifted mesh, and the lowest excitons of the Γ-centred
    one, which keeps their degeneracy. `fine` has only its offset points. With `ladders`, the
    attraction is Ŵ."""
    runner, problem, most = fine.runner, fine.problem, int(coarse.levels.window_ks.min())
    meshes = NestedMeshes(problem.cell.crystal, coarse.problem.mesh.shape, problem.mesh.shape)
    stored = fine.step.arrays.pairs(fine.step.number)
    with runner.stage("attraction"), coarse.in_one_gauge(stored):
        static, coarse_s = coarse.static(), []
        w = static.with_ladders(windows_s) if ladders else static.screened_interaction()
        # A slab's step has short waves in place of the offset points.
        tensor_xx = (
            w.head.tensor() if meshes.crystal.slab is None else dielectric_function(fine)[0, 0].real
        )
        for spin, window in enumerate(windows_s):
            wide = window.widened(coarse.levels.irreducible_skn[spin], most)
            coarse_s.append(
                Coarse(*runner.finish(coarse_graph(coarse.step, w, tensor_xx, meshes, spin, wide)))
            )
        rest = fine.leaving_out(_inside(fine, windows_s))
        rest_ow = dispersion(rest, points_w)
        rest_o = runner.finish(
            [static_chi0_graph(rest.step, fine.frequencies, *x) for x in fine.modes_q.items()]
        )

    tolerance = problem.cell.cutoffs.mode_tolerance / 4 * problem.numerics.screening_modes

    def lights(sample: Sample) -> list[Delayed]:
        pairs = zip(rest_o, *sample.amplitudes_so, strict=True)
        return [
            task("light", _light, x, parts, sample.transitions, tolerance) for x, *parts in pairs
        ]

    with runner.stage("excitons"), coarse.in_one_gauge(stored):
        given = coarse_s, tuple(windows_s), fine.modes_q
        centred = centred_graph(fine.step, meshes, *given)
        shared = fine.step.shared_problem, tuple(windows_s)
        pairs = centred.pairs(tensor_xx, coarse_s)
        states = task("excitons", excitons.excitons, pairs, lights(centred), *shared, on=DEVICE)

        correction = fine.solver.on_lattice(fine.step.states.correction)
        shifted, parts = shifted_graph(fine.step, replace(meshes, shifted=True), *given, correction)
        pairs = shifted.pairs(tensor_xx, coarse_s)
        spectra = [
            task("spectrum", excitons.dielectric_function, pairs, each, points_w, on=DEVICE)
            for each in lights(shifted)
        ]
        found, *dielectric_ow = runner.compute([states, *spectra], parts)
    return rest_ow + dielectric_ow, found


def _inside(step: ParallelStep, windows_s: Sequence[BandWindow]) -> np.ndarray:
    """[spin, k, n]: one for the states of the windows."""
    energy_skn = step.levels.irreducible_skn
    inside_skn = np.zeros((*energy_skn.shape[:2], max(each.stop for each in windows_s)))
    for spin, window in enumerate(windows_s):
        inside_skn[spin, :, window.bands] = window.kept(energy_skn[spin])
    return inside_skn


def _light(
    rest_mm: np.ndarray, amplitudes_s: list[np.ndarray], transition_x: np.ndarray, tolerance: float
) -> Light:
    amplitude_xm = np.vstack([each.reshape(-1, len(rest_mm)) for each in amplitudes_s])
    return screened_light(rest_mm, amplitude_xm, transition_x, tolerance)

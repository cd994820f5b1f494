"""The self-energy graph (the paper's Algorithm 2): Z and W → Σx and Σc → ΔVxc."""

from collections.abc import Container, Sequence

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.batching import batches
from qsgw_dask.device.backend import to_host
from qsgw_dask.device.resident import resident
from qsgw_dask.dft.exchange_correlation import xc_potential
from qsgw_dask.dft.field import Field
from qsgw_dask.dft.model import Model, Operator, local_operator
from qsgw_dask.io.store.arrays import StoredArray
from qsgw_dask.methods.levels import Levels
from qsgw_dask.methods.pairs import Batch
from qsgw_dask.methods.sigma_sum import Partial, partial_sigma, sigma_weights
from qsgw_dask.methods.static_sigma import StaticSelfEnergy, static_point
from qsgw_dask.parallel.graphs.step import Step
from qsgw_dask.parallel.graphs.stored import StoredFunctions, new_token
from qsgw_dask.parallel.tasks import DEVICE, constant, task, tree_sum
from qsgw_dask.response.screened import ScreenedInteraction
from qsgw_dask.selfenergy.correlation import Contour
from qsgw_dask.selfenergy.pair_sum import interaction_at


def selfenergy_graph(
    step: Step,
    w: ScreenedInteraction,
    model: Delayed,
    bases: Sequence[Delayed],
    core: Delayed,
    done: Container[int] = (),
    only: Sequence[int] | None = None,
) -> tuple[Delayed, list[Delayed]]:
    """The static self-energy, and the partial sums on the way.

    The store already has the sums of the q-points that are `done`. If `only` some are summed, they
    stand for all. A W without offset points has no head.
    """
    problem, states, stored = step.job.problem, step.states, step.arrays.sigma(step.number)
    levels, mesh = states.shared_levels, constant("mesh", problem.mesh)
    sums, partials = [], []
    qpoints = problem.summed if only is None else only
    contour = Contour(w.frequencies, problem.numerics.tabulated)
    parts_q = partial_graph(step, w, contour, [q for q in qpoints if q not in done])
    for q in qpoints:
        if parts := parts_q.get(q):
            sums.append(task("Σ(q)", _store_sum, stored[q], levels, tree_sum("sum", parts, DEVICE)))
            partials += parts
        else:
            sums.append(task("Σ(q)", StoredArray.read, stored[q]))
    total = tree_sum("sum", sums)
    if only is not None:
        total = task("sum", np.divide, total, problem.mesh.weights_k[only].sum())
    heads = w.head.weights()
    xc = task("Vxc", xc_operator, model, states.shared_density)
    shared = model, mesh, levels, total, heads, core, xc
    points = [
        task("static_Σ", static_point, *shared, bases[k], states.states_k[k], k, on=DEVICE)
        for k in range(problem.irreducible)
    ]
    return task("ΔVxc", StaticSelfEnergy.of, mesh, points), partials


def partial_graph(
    step: Step, w: ScreenedInteraction, contour: Contour, qpoints: Sequence[int]
) -> dict[int, list[Delayed]]:
    """For each q, one task for each block of the contour, spin and k-batch."""
    shared, token = (step.coulomb, constant("W", w), constant("contour", contour)), new_token()
    blocks = [slice(each.start, each.stop) for each in batches(len(contour), step.blocks.contour)]

    def tasks(q: int, block: slice) -> list[Delayed]:
        given = q, step.blocks.pairs, q, *shared, block, token
        weigh, watch = (sigma_weights, shared[2], block), step.kept_z("sigma", q)
        return step.over_batches(
            "Σx+Σc", _batch_sigma, *given, weigh=weigh, watch=None if block.start else watch
        )

    return {q: [part for block in blocks for part in tasks(q, block)] for q in qpoints}


def xc_operator(model: Model, density: Field) -> Operator:
    return local_operator(model, xc_potential(model.cell, density))


def _batch_sigma(
    batch: Batch,
    q: int,
    coulomb: StoredFunctions,
    w: ScreenedInteraction,
    contour: Contour,
    block: slice,
    token: str,
) -> Partial:
    given = q, batch.space, coulomb, w, contour, block
    interaction = resident("qpoint", (token, q, block.start), lambda: interaction_at(*given))
    return partial_sigma(batch, interaction, batch.pairs[0].qpoint.weight)


def _store_sum(array: StoredArray, levels: Levels, partial: Partial) -> np.ndarray:
    """One q-point's share of [spin, k, Σx or Σc, n, n′], padded with zeros."""
    most = int(levels.quasiparticles_k.max())
    sum_skxnn = np.zeros((*levels.window_ks.T.shape, 2, most, most), complex)
    for (spin, k), sigma_xnn in partial.items():
        count = sigma_xnn.shape[1]
        sum_skxnn[spin, k, :, :count, :count] = to_host(sigma_xnn)
    array.save(sum_skxnn, ("spin", "k", "term", "band", "other_band"))
    return sum_skxnn

"""Once a run: each q's Coulomb eigenbasis, and the modes of it that screen."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed
from scipy.linalg import block_diag

from qsgw_dask.backend import Array, from_upper, gram, like, to_host
from qsgw_dask.products.coulomb import coulomb_basis
from qsgw_dask.products.symmetry import Chain, function_chain, outer_average
from qsgw_dask.screening.polarisation import mode_weights, screening_modes
from qsgw_dask.workflow.pairs import Batch, Context, Step
from qsgw_dask.workflow.planning.blocks import batches
from qsgw_dask.workflow.planning.costs import estimate_sizes, sampled_points
from qsgw_dask.workflow.tasks import task, tree_sum

_AXES = ("product", "mode")


@dataclass(frozen=True, eq=False)
class Modes:
    """The functions that Π is held in at one q: how many, of how large a mixed basis, and the
    little group's matrices in them."""

    products: int
    count: int
    chain: Delayed


def modes_graph(step: Step, done: Container[int] = ()) -> list[Delayed]:
    """Tasks that store the functions of each q that is not `done`, and return their chain."""
    chains, sizes = [], estimate_sizes(step.problem)
    for q, transfer in enumerate(step.problem.transfers):
        stored = None if q in done else task("coulomb", _coulomb, step.context, q)
        if q not in done and not step.problem.settings.exact:
            members = sampled_points(transfer, sizes)
            share = float(transfer.reduced.weights_k[members].sum())
            parts = step.over_batches(
                "strength", _partial_strength, q, step.blocks.pairs, share, members=members
            )
            stored = task("modes", _modes, step.context, q, tree_sum("sum", parts), stored)
        chains.append(task("little_group", _chain, step.context, q, stored))
    return chains


def mode_shape(context: Context, q: int, _stored: Chain) -> tuple[int, ...]:
    return context.modes(q).shape


def _coulomb(context: Context, q: int) -> None:
    context.array("coulomb", q).ensure(
        lambda: coulomb_basis(context.products, context.space(q)), _AXES
    )


def _partial_strength(batch: Batch, share: float) -> Array:
    """Σ w Z Z* in the mixed basis, over the transitions at the points themselves."""
    levels, spins = batch.levels, batch.context.problem.cell.spins
    total_ii: Array = 0.0
    for pair in batch.pairs:
        lower_n, upper_t = pair.lower.energy_n, pair.upper.energy_n
        lowest, first = (int(np.searchsorted(each, levels.divide)) for each in (lower_n, upper_t))
        if lowest == 0:
            continue
        products, scale = batch.products(pair, lowest), pair.weight / share * 2 / spins
        weight_nt = scale * mode_weights(np.abs(upper_t - lower_n[:lowest, None]))
        amplitude_nt = like(np.sqrt(weight_nt), products.spheres[0].charge_nt)
        for others in batch.band_blocks(pair, lowest, first):
            for bands in batches(lowest, batch.context.blocks.mixed):
                rows = slice(bands.start, bands.stop)
                z_int = products.block(rows, others)
                z_int *= amplitude_nt[rows, others]
                total_ii = total_ii + gram(z_int.reshape(len(z_int), -1).T)
    return total_ii


def _modes(context: Context, q: int, strength_ii: Array, _stored: None) -> None:
    space, transfer = context.space(q), context.problem.transfers[q]

    def compute() -> np.ndarray:
        coulomb_im = space.coordinates(context.array("coulomb", q).read())
        sum_ii = from_upper(to_host(strength_ii).astype(coulomb_im.dtype))
        mean_ii = outer_average(space, sum_ii, transfer.reduced.operations)
        # At an offset point the first function is the head, and stays as it is.
        head = int(transfer.offset)
        strength_mm = coulomb_im[:, head:].conj().T @ mean_ii @ coulomb_im[:, head:]
        body_mm = screening_modes(strength_mm, context.problem.cell.cutoffs.mode_tolerance)
        return space.coefficients(coulomb_im @ block_diag(np.eye(head), body_mm))

    context.modes(q).ensure(compute, _AXES)


def _chain(context: Context, q: int, _stored: None) -> Chain:
    space, group = context.space(q), context.problem.transfers[q].reduced.operations
    return function_chain(space, space.coordinates(context.modes(q).read()), group)

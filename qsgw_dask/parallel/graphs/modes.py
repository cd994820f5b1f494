"""Once a run: each q's Coulomb eigenbasis, and the modes of it that screen."""

from collections.abc import Container
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.device.backend import (
    Array,
    add_gram,
    after_identity,
    array_namespace,
    from_upper,
    like,
    padded,
)
from qsgw_dask.dft.multiplets import DEGENERACY
from qsgw_dask.methods.problem import Problem
from qsgw_dask.parallel.graphs.context import COULOMB, Context
from qsgw_dask.parallel.graphs.pairs import Batch, Step
from qsgw_dask.parallel.planning.blocks import batches
from qsgw_dask.parallel.planning.costs import estimate_sizes, sampled_points
from qsgw_dask.parallel.tasks import DEVICE, HOST, task, tree_sum
from qsgw_dask.products.coulomb import CoulombTables, coulomb_basis, coulomb_tables
from qsgw_dask.products.symmetry import Chain, function_chain, outer_average
from qsgw_dask.response.chi0 import mode_weights, screening_modes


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
        stored = None
        if q not in done:
            # A CPU finds the tables in the same task, so that those of every q need not wait.
            apart = step.problem.settings.device != "cpu"
            tables = task("tables", _tables, step.host_problem, q, on=HOST) if apart else None
            stored = task("coulomb", _coulomb, step.context, q, tables, on=DEVICE)
        if q not in done and not step.problem.settings.exact:
            members = sampled_points(transfer, sizes)
            share = float(transfer.reduced.weights_k[members].sum())
            parts = step.over_batches(
                "strength", _partial_strength, q, step.blocks.pairs, share, members=members
            )
            strength = tree_sum("sum", parts, DEVICE)
            stored = task("modes", _modes, step.context, q, strength, stored, on=DEVICE)
        chains.append(task("little_group", _chain, step.context, q, stored, on=DEVICE))
    return chains


def mode_shape(context: Context, q: int, _stored: Chain) -> tuple[int, ...]:
    return context.array(context.modes, q).shape


def _tables(problem: Problem, q: int) -> CoulombTables:
    return coulomb_tables(problem.cell, problem.transfers[q].qpoint)


def _coulomb(context: Context, q: int, tables: CoulombTables | None) -> None:
    arguments = context.products, context.space(q), tables, context.device
    context.store_functions(COULOMB, q, lambda: coulomb_basis(*arguments))


def _partial_strength(batch: Batch, share: float) -> Array:
    """Σ w Z Z* in the mixed basis, over the transitions at the points themselves.

    It chooses the modes for the whole run, so it never takes TF32.
    """
    levels, spins = batch.levels, batch.context.problem.cell.spins
    # Where two bands touch, the Fermi level lies on their multiplet, which then counts as full.
    divide = levels.divide + DEGENERACY / 2
    total_ii: Array = None
    for pair in batch.pairs:
        lower_n, upper_t = pair.lower_n, pair.upper_t
        lowest, first = (int(np.searchsorted(each, divide)) for each in (lower_n, upper_t))
        if lowest == 0:
            continue
        products, scale = batch.products(pair, lowest), pair.weight / share * 2 / spins
        weight_nt = scale * mode_weights(np.abs(upper_t - lower_n[:lowest, None]))
        weight_nt[:, :first], model_nt = 0, products.spheres[0].charge_nt
        amplitude_nt = like(padded(np.sqrt(weight_nt), model_nt.shape), model_nt)
        if total_ii is None:
            total_ii = array_namespace(model_nt).zeros(
                (len(batch.space),) * 2, dtype=model_nt.dtype
            )
        for others in pair.band_blocks(lowest, first):
            for bands in batches(lowest, batch.mixed_bands(others)):
                rows = slice(bands.start, bands.stop)
                z_int = products.block(rows, others)
                z_int *= amplitude_nt[rows, others]
                add_gram(total_ii, z_int.reshape(len(z_int), -1).T)
    return 0.0 if total_ii is None else total_ii


def _modes(context: Context, q: int, strength_ii: Array, _stored: None) -> None:
    space, transfer = context.space(q), context.problem.transfers[q]

    def compute() -> Array:
        coulomb_im = context.functions(COULOMB, q)
        sum_ii = from_upper(strength_ii.astype(coulomb_im.dtype))
        mean_ii = outer_average(space, sum_ii, transfer.reduced.operations)
        # At an offset point the first function is the head, and stays as it is.
        head = int(transfer.offset)
        strength_mm = coulomb_im[:, head:].conj().T @ mean_ii @ coulomb_im[:, head:]
        body_mm = screening_modes(strength_mm, context.problem.cell.cutoffs.mode_tolerance)
        return space.coefficients(coulomb_im @ after_identity(head, body_mm))

    context.store_functions(context.modes, q, compute)


def _chain(context: Context, q: int, _stored: None) -> Chain:
    group = context.problem.transfers[q].reduced.operations
    return function_chain(context.space(q), context.functions(context.modes, q), group)

"""The self-energy graph (the paper's Algorithm 2): Z and W → Σx and Σc → ΔVxc."""

from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.device.backend import array_namespace, like, placed, to_host
from qsgw_dask.dft.basis import Basis
from qsgw_dask.dft.exchange_correlation import xc_potential
from qsgw_dask.dft.field import field_from_vector
from qsgw_dask.dft.model import Operator, local_operator
from qsgw_dask.dft.states import States
from qsgw_dask.errors import CalculationError
from qsgw_dask.parallel.graphs.context import Context
from qsgw_dask.parallel.graphs.pairs import Step
from qsgw_dask.parallel.graphs.sigma_sums import Partial, partial_sigma, sigma_weights
from qsgw_dask.parallel.graphs.states import Levels
from qsgw_dask.parallel.planning.blocks import batches
from qsgw_dask.parallel.tasks import DEVICE, constant, task, tree_sum
from qsgw_dask.selfenergy.correlation import Contour
from qsgw_dask.selfenergy.interpolation import (
    Correction,
    from_orbitals,
    make_correction,
    to_orbitals,
)
from qsgw_dask.selfenergy.static import TERMS, Heads, potential_difference, static_terms
from qsgw_dask.units import HARTREE

# The stopping rule watches the states this close to the Fermi level.
_WATCHED = 20 / HARTREE


@dataclass(frozen=True, eq=False)
class Update:
    """A new ΔVxc, and the diagonals of its terms, padded with zeros to [term, spin, k, n]."""

    correction: Correction
    diagonal_xskn: np.ndarray


def selfenergy_graph(
    step: Step,
    bases: Sequence[Delayed],
    heads: Heads,
    core: Delayed,
    density: np.ndarray,
    done: Container[int] = (),
) -> tuple[Delayed, list[Delayed]]:
    """The update, and the partial sums on the way.

    W must be in the store, and so must the sums of the transfers that are `done`.
    """
    problem, context, levels = step.problem, step.context, step.bands.shared_levels
    contour = Contour(step.bands.levels.frequencies, tabulated=not problem.settings.exact)
    partials_q = partial_graph(step, contour)
    sums = [
        task("Σ(q)", _stored_sum, context, step.iteration, q)
        if q in done
        else task(
            "Σ(q)", _store_sum, context, step.iteration, q, levels, tree_sum("sum", parts, DEVICE)
        )
        for q, parts in enumerate(partials_q)
    ]
    partials = [part for q, parts in enumerate(partials_q) if q not in done for part in parts]
    shared = context, levels, tree_sum("sum", sums), heads, core
    xc = task("Vxc", xc_operator, context, density)
    points = [
        task("static_Σ", _static, *shared, xc, bases[k], step.bands.states_k[k], k, on=DEVICE)
        for k in range(problem.irreducible)
    ]
    return task("ΔVxc", _update, context, *points), partials


def change_graph(step: Step, bases: Sequence[Delayed], difference: Correction) -> list[Delayed]:
    """How far the watched states of each k would move if ΔVxc changed by `difference`."""
    shared = step.context, step.bands.shared_levels, difference.constant_s
    return [
        task(
            "change",
            _change,
            *shared,
            difference.matrix_skcc[:, k],
            bases[k],
            step.bands.states_k[k],
            on=DEVICE,
        )
        for k in range(step.problem.irreducible)
    ]


def partial_graph(step: Step, contour: Contour) -> list[list[Delayed]]:
    """For each q, one task for each block of the contour, spin and k-batch."""
    shared = constant("contour", contour)
    blocks = [slice(each.start, each.stop) for each in batches(len(contour), step.blocks.contour)]
    return [
        [
            part
            for block in blocks
            for part in step.over_batches(
                "Σx+Σc",
                partial_sigma,
                q,
                step.blocks.pairs,
                shared,
                block,
                weigh=(sigma_weights, shared, block),
            )
        ]
        for q in range(step.problem.irreducible)
    ]


def _store_sum(
    context: Context, iteration: int, q: int, levels: Levels, partial: Partial
) -> np.ndarray:
    """One transfer's share of [spin, k, Σx or Σc, n, n′], padded with zeros."""
    problem, most = context.problem, int(levels.quasiparticles_k.max())
    sum_skxnn = np.zeros((problem.cell.spins, problem.irreducible, 2, most, most), complex)
    for (spin, k), sigma_xnn in partial.items():
        count = sigma_xnn.shape[1]
        sum_skxnn[spin, k, :, :count, :count] = to_host(sigma_xnn)
    context.array("sigma", iteration, q).save(
        sum_skxnn, ("spin", "k", "term", "band", "other_band")
    )
    return sum_skxnn


def _stored_sum(context: Context, iteration: int, q: int) -> np.ndarray:
    return context.array("sigma", iteration, q).read()


def xc_operator(context: Context, density: np.ndarray) -> Operator:
    model = context.products.model
    return local_operator(model, xc_potential(model.cell, field_from_vector(model.cell, density)))


def _static(
    context: Context,
    levels: Levels,
    sum_skxnn: np.ndarray,
    heads: Heads,
    core_a: list[np.ndarray],
    xc: Operator,
    basis: Basis,
    states_s: list[States],
    k: int,
) -> list[tuple[np.ndarray, ...]]:
    model, operations = context.products.model, context.problem.mesh.operations
    results: list[tuple[np.ndarray, ...]] = []
    for spin, states in enumerate(states_s):
        own_xc = Operator(tuple(each[[spin]] for each in xc.spheres), xc.table_st[[spin]])
        occupation_n, count = levels.occupation_skn[spin, k], len(states.masked)
        terms_xnn = static_terms(
            model,
            states,
            operations,
            sum_skxnn[spin, k, :, :count, :count],
            heads,
            occupation_n,
            core_a,
            own_xc,
            basis.device,
        )
        if not np.isfinite(terms_xnn.sum()):
            raise CalculationError("the self-energy is not finite")
        difference_nn = context.problem.settings.fraction * potential_difference(terms_xnn)
        vectors_bn = states.vectors_bn[:, : len(difference_nn)]
        diagonal_xn = np.zeros((len(TERMS), levels.quasiparticles_k.max()))
        diagonal_xn[:, : len(difference_nn)] = np.einsum("xnn->xn", terms_xnn).real
        results.append((*to_orbitals(model, basis, vectors_bn, difference_nn), diagonal_xn))
    return results


def _update(context: Context, *points: list[tuple[np.ndarray, ...]]) -> Update:
    diagonal_ksxn = np.array([[spin[2] for spin in point] for point in points])
    correction = make_correction(points, context.problem.mesh.weights_k)
    return Update(correction, diagonal_ksxn.transpose(2, 1, 0, 3))


def _change(
    context: Context,
    levels: Levels,
    constant_s: np.ndarray,
    difference_scc: np.ndarray,
    basis: Basis,
    states_s: list[States],
) -> float:
    model = context.products.model
    change_sbb = from_orbitals(model, basis, constant_s, difference_scc)
    largest = 0.0
    for states, change_bb in zip(states_s, change_sbb, strict=True):
        vectors_bn, energy_n = placed(states.vectors_bn, basis.device), states.energy_n
        xp, change_nn = array_namespace(vectors_bn), vectors_bn.conj().T @ change_bb @ vectors_bn
        moved_n = to_host(xp.linalg.eigvalsh(xp.diag(like(energy_n, vectors_bn)) + change_nn))
        watched_n = np.abs(energy_n - levels.divide) < _WATCHED
        largest = max(largest, np.abs(moved_n - energy_n)[watched_n].max(initial=0.0))
    return largest

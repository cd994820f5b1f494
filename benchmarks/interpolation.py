"""Interpolated ΔVxc against ΔVxc computed directly, at k-points off the Σ mesh.

    qsgw run examples/Si.cif --kmesh 6 6 6 --iterations 1
    python benchmarks/interpolation.py Si.zarr

The run's next GW step is evaluated twice, with the same states and the same W: on the mesh and
then interpolated, and at each test point itself. Insulators without spin only.
"""

import argparse
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from qsgw_dask.crystal.symmetry import Operation, little_group
from qsgw_dask.dft.basis import local_hamiltonian, make_basis
from qsgw_dask.dft.model import potential_change
from qsgw_dask.dft.states import States, make_states
from qsgw_dask.io.store.iterations import read_density, read_hamiltonian
from qsgw_dask.io.store.large_arrays import LargeArrays
from qsgw_dask.io.store.restore import stored_problem
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.pairs import Batch, Pair, Tiles
from qsgw_dask.methods.sigma_sum import partial_sigma, sigma_weights
from qsgw_dask.parallel.clusters.connection import cluster_resources, connect
from qsgw_dask.parallel.graphs.selfenergy import xc_operator
from qsgw_dask.parallel.gw import GW
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.parallel.planning.planner import plan_blocks
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.solver import Solver
from qsgw_dask.parallel.tasks import task
from qsgw_dask.products.matrix_elements import sphere_couplings
from qsgw_dask.selfenergy.correction import window_size
from qsgw_dask.selfenergy.correlation import Contour
from qsgw_dask.selfenergy.exchange import core_exchange_matrices
from qsgw_dask.selfenergy.interpolation import hamiltonian_matrices, interpolate, to_lattice
from qsgw_dask.selfenergy.pair_sum import interaction_at
from qsgw_dask.selfenergy.static import potential_difference, static_terms
from qsgw_dask.settings.groups import Resources
from qsgw_dask.units import HARTREE


@dataclass(frozen=True, eq=False)
class OffMeshPair(Pair):
    """Its states take the places of the first and the last point of the mesh."""

    lower: States
    upper: States
    turns: tuple[Operation, Operation]

    k = 0
    upper_k = -1
    lower_turn = property(lambda pair: pair.turns[0])
    upper_turn = property(lambda pair: pair.turns[1])
    lower_n = property(lambda pair: pair.lower.energy_n)
    upper_t = property(lambda pair: pair.upper.energy_n)


def points_between(shape):
    """Midpoints of mesh steps, the worst case: next to Γ and further out, along three lines."""
    lines = np.array([(1, 1, 0), (1, 0, 0), (2, 1, 1)]) / np.array(shape)
    return [
        0.5 * lines[0],
        (shape[0] // 2 - 0.5) * lines[0],
        0.5 * lines[1],
        1.5 * lines[1],
        lines[2] * 1.5,
    ]


def direct_difference(context, levels, tiles, coulomb, w, density, given, kpoint):
    """The basis at k, H⁰ without ΔVxc in it, its states, and ΔVxc among the lowest of them."""
    products, problem = context.products, context.job.problem
    model, mesh, dtype = products.model, problem.mesh, problem.numerics.dtype
    potential, operations = potential_change(model, density, dtype), mesh.operations
    solved = []

    def solve(point, lowest):
        basis = make_basis(model, point, dtype=dtype)
        local = local_hamiltonian(model, basis, potential)
        hamiltonian = hamiltonian_matrices(model, basis, potential, given)[0]
        count = window_size(model, basis) if lowest else 0
        return basis, local[0], make_states(model, basis, hamiltonian, count)

    actions = np.array([each.action_k for each in operations])

    def reach(point):
        for states in solved:
            miss = states.waves.kpoint @ actions - point
            hits = np.flatnonzero(np.abs(miss - np.rint(miss)).max(axis=1) < 1e-9)
            if len(hits):
                return states, operations[hits[0]]
        solved.append(solve(point, False)[2])
        return solved[-1], operations[0]

    basis, local_bb, states = solve(kpoint, True)
    levels = replace(levels, window_ks=np.array([[len(states.masked)]]))
    total, contour = 0, Contour(w.frequencies, tabulated=True)
    whole, couplings_a = slice(0, len(contour)), sphere_couplings(products, states.waves.plane_gn)
    for q, qpoint in enumerate(mesh.kpoints_kx):
        # The star of k, reduced by the little group of q.
        own = np.array([each.action_k for each in little_group(operations, qpoint)])
        images = np.rint((kpoint @ actions)[:, None, None] @ own * 10**6).astype(int) % 10**6
        label = (images[:, :, 0] @ np.array([10**12, 10**6, 1])).min(axis=1)
        _, first, count = np.unique(label, return_index=True, return_counts=True)
        interaction = interaction_at(q, space := context.space(q), coulomb, w, contour, whole)
        for i, n in zip(first, count, strict=True):
            upper, turn = reach(kpoint @ actions[i] + qpoint)
            shared = problem, tiles, levels, problem.qpoints[q], 0, 0
            weight, turns = n / len(actions) * mesh.weights_k[0], (operations[i], turn)
            pair = OffMeshPair(*shared, weight, states, upper, turns)
            weights = [sigma_weights(pair, contour, whole)]
            batch = Batch([pair], weights, {0: states, -1: upper}, products, couplings_a, space)
            total += partial_sigma(batch, interaction, mesh.weights_k[q])[0, 0]
    occupation_n, core_a = levels.occupation_skn[0, 0], core_exchange_matrices(model)
    xc, heads = xc_operator(model, density), w.head.weights()
    terms = static_terms(model, states, operations, total, heads, occupation_n, core_a, xc)
    return basis, local_bb, states, potential_difference(terms)


def errors(model, direct, interpolated):
    """Direct energies, and the interpolated less the direct ones."""
    basis, local_bb, states, difference_nn = direct
    vectors_bn = states.vectors_bn[:, : len(difference_nn)]
    constant = interpolated.constant_s[0]
    rest_bb = (
        vectors_bn @ (difference_nn - constant * np.eye(len(difference_nn))) @ vectors_bn.conj().T
    )
    exact_n = np.linalg.eigvalsh(local_bb + rest_bb) + constant
    return exact_n, np.linalg.eigvalsh(
        local_bb + interpolate(model, basis, interpolated)[0]
    ) - exact_n


def measure(runner, store, arrays, workers, memory):
    problem = stored_problem(store)
    # The states between the mesh points are complex, so those on it must be too.
    qpoints = [replace(each, conjugation=None) for each in problem.qpoints]
    job = Job(replace(problem, conjugation=None, qpoints=qpoints))
    last, blocks = (
        read_hamiltonian(store, problem, len(store.history) - 1),
        plan_blocks(job, workers, memory),
    )
    solver = Solver(runner, job, blocks, last.reference)
    gw = GW(solver, arrays, solver.states(read_density(store, problem.cell, 0), None))
    step = gw.step(states := solver.states(last.density, last.correction))
    w = step.screened_interaction()
    given, interpolated = (
        each and task("Fourier", to_lattice, solver.model, each)
        for each in (last.correction, step.static_self_energy(w).correction)
    )
    tiles = Tiles(job.device, blocks.bands, blocks.mixed)
    shared = (
        step.step.context,
        states.shared_levels,
        tiles,
        step.step.coulomb,
        w,
        last.density,
        given,
    )
    points = points_between(problem.mesh.shape)
    direct = [task("direct", direct_difference, *shared, each) for each in points]
    results = runner.compute(
        [task("errors", errors, solver.model, each, interpolated) for each in direct]
    )

    occupied = round(problem.cell.electrons / 2)
    top = max(energy_n[occupied - 1] for energy_n, _ in results)
    bottom = min(energy_n[occupied] for energy_n, _ in results)
    print("k-point                   errors within 3 eV of the band edges (meV)")
    for point, (energy_n, error_n) in zip(points, results, strict=True):
        near_n = (energy_n > top - 3 / HARTREE) & (energy_n < bottom + 3 / HARTREE)
        print(f"{np.round(point, 3)!s:26}{np.round(1000 * HARTREE * error_n[near_n], 1)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("store", type=Path, metavar="RUN.zarr")
    store = RunStore(parser.parse_args().store)
    with tempfile.TemporaryDirectory() as folder, connect(Resources(), None) as client:
        arrays = LargeArrays(Path(folder))
        measure(Runner(client), store, arrays, *cluster_resources(client, Resources()))


if __name__ == "__main__":
    main()

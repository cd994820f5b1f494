"""Upper estimates of a worker's memory, or of its GPU's, from the bytes that each kernel states."""

import math
from dataclasses import replace

from qsgw_dask.dft import basis, states
from qsgw_dask.dft.sizes import DOUBLE, Sizes, density_matrix_cost, potential_memory
from qsgw_dask.methods.problem import CycleProblem
from qsgw_dask.methods.sizes import workload
from qsgw_dask.methods.spectroscopy import decay_frequencies
from qsgw_dask.parallel.planning.blocks import Blocks, takes_all_states
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.products import coulomb, matrix_elements
from qsgw_dask.response import chi0, modes, screened, tetrahedron
from qsgw_dask.selfenergy import correlation, pair_sum

# Results of tasks beyond this share of a worker's memory wait on disk.
RESULT_SHARE = 0.25
_INTERPRETER = 450e6  # with the freed memory that the allocator keeps
# By so much the modes at one q, and the occupied bands at one k, may exceed their means.
_MODE_MARGIN, _OCCUPIED_MARGIN = 1.15, 1.2
# The largest task of each kind: its inputs, and its temporaries with its result.
Tasks = dict[str, tuple[float, float]]


class Footprint:
    def __init__(self, job: Job, sizes: Sizes) -> None:
        problem, cell, qpoints = job.problem, job.problem.cell, job.problem.qpoints
        most = min(sizes.products, round(_MODE_MARGIN * sizes.modes))
        sizes = replace(sizes, modes=most, occupied=round(_OCCUPIED_MARGIN * sizes.occupied))
        # Some offset points lack the conjugation, so that their Z is complex.
        hardest = qpoints[0], min(qpoints, key=lambda each: each.conjugation is not None)
        work, offset = (workload(problem, sizes, each, job.device) for each in hardest)
        # Only optics and G0W0 want more than the static χ0 there. Optics has no other q-points.
        lifetimes = job.frequencies is decay_frequencies
        static = (problem.density_points or lifetimes) and not cell.charge
        self.offset = replace(offset, bins=1) if static and cell.crystal.slab is None else offset
        self.work = replace(work, tabulated=work.tabulated and not lifetimes)
        self.job, self.has_sigma = job, job.gw and not qpoints[0].offset
        tables = len(cell.grid.length_g) * ((cell.cutoffs.lmax + 1) ** 2 + len(cell.species_a))
        self.fixed = _INTERPRETER + 2 * DOUBLE * tables + 100 * len(cell.grid.step)
        # At one k: the basis, that with ΔVxc and the solutions, and the states.
        self.basis = states.basis_memory(work)
        self.shifted = states.states_memory(work, masked=False)
        self.solved = self.basis + 2 * DOUBLE * cell.correction_parts * work.functions**2
        self.states = cell.spins * states.states_memory(work)
        # One q-point's share of Σx and Σc at every k.
        matrices = 2 * cell.spins * problem.irreducible * self.has_sigma
        self.sigma = DOUBLE * matrices * sizes.quasiparticles**2
        # Any task of Z may make the couplings, and has three copies of the functions that it reads.
        self.setup = max(matrix_elements.couplings_memory(work), 3 * DOUBLE * sizes.products**2)

    def peaks(self, blocks: Blocks, memory: float) -> list[float]:
        """During each kind of task, on a worker that is allowed `memory`. Its inputs are among the
        results that are held; beside a GPU those wait on the host, all but a few partial sums."""
        tasks, sums = self.tasks(blocks), 2 * self._im_chi0(blocks) + self.sigma
        if self.job.device == "cpu":
            held = min(self._results(blocks), RESULT_SHARE * memory)
            return [self.fixed + max(inputs, held) + own for inputs, own in tasks.values()]
        waiting = {"Z+Imχ0": sums, "sum": 2 * sums, "Imχ0": sums, "W": sums}
        return [self.fixed + waiting.get(name, 0) + own for name, (_, own) in tasks.items()]

    def room(self, blocks: Blocks, memory: float) -> float:
        """What is left for a task beside the results that are held."""
        held = min(self._results(blocks), RESULT_SHARE * memory) * (self.job.device == "cpu")
        return memory - self.fixed - held

    def least(self, blocks: Blocks) -> float:
        """The least `memory` that is not exceeded."""
        busy = self.fixed + max(own for _, own in self.tasks(blocks).values())
        with_results = min(busy / (1 - RESULT_SHARE), busy + self._results(blocks))
        return max(*self.peaks(blocks, 0), with_results if self.job.device == "cpu" else 0)

    def tasks(self, blocks: Blocks) -> Tasks:
        job, work, spins = self.job, self.work, self.work.cell.spins
        fields = potential_memory(work.cell)
        # The first basis makes the matrices of the model's potential too.
        making = basis.basis_cost(work).memory + fields
        found = {"potential": (0.0, fields), "basis": (0.0, self.basis + making)}
        found["states"] = self.basis, spins * states.states_cost(work).memory
        if isinstance(problem := job.problem, CycleProblem):
            # The coarse mesh is cut into as many batches, even if it has more points.
            share = max(1, len(problem.coarse_mesh.irreducible_k) / problem.density_points)
            batch = (kpoints := math.ceil(share * blocks.kpoints)) * self.solved
            found["basis"] = 0, batch + making
            found["solve"] = batch, batch + spins * basis.solve_cost(work).memory
            found["occupy"] = batch, spins * density_matrix_cost(work, kpoints).memory
        found |= self._screening(blocks) if job.gw else {}
        return found | (self._self_energy(blocks) if self.has_sigma else {})

    def _screening(self, blocks: Blocks) -> Tasks:
        work, im_chi0, rows = self.work, self._im_chi0(blocks), min(blocks.modes, self.work.modes)
        others = min(work.bands, int(blocks.bands * max(1, work.quasiparticles / work.occupied)))
        count = min(work.occupied, max(1, blocks.mixed * blocks.bands // max(blocks.bands, others)))
        room = blocks.bands * work.quasiparticles if work.device == "cpu" else 0
        waiting = min(room + work.occupied * others, blocks.spectra * work.occupied * work.bands)
        strength, summing, whole = self.setup, self.setup, 0.0
        for each in work, self.offset:
            z = matrix_elements.z_cost(each, count, others)
            strength = max(strength, (z + modes.strength_cost(each, count * others)).memory)
            summing = max(summing, (z + chi0.im_chi0_cost(each, waiting, rows)).memory)
            whole = max(whole, chi0.completion_memory(each) if rows == work.modes else 0)
        inverting = screened.screening_cost(work, min(blocks.frequencies, work.frequencies))
        return {
            "coulomb": (0, coulomb.coulomb_cost(work).memory),
            "modes": (0, modes.modes_cost(work).memory),
            "strength": (self._batch(blocks.pairs), strength),
            "Z+Imχ0": (self._batch(blocks.spectra), summing + tetrahedron.weights_memory(work)),
            "sum": (3 * im_chi0, 2 * im_chi0),
            "Imχ0": (im_chi0, whole),
            "W": (im_chi0, inverting.memory),
        }

    def _self_energy(self, blocks: Blocks) -> Tasks:
        work, chunk = self.work, min(blocks.frequencies, self.work.frequencies)
        matrices = min(blocks.contour, correlation.contour_length(work))
        # The interaction stays on the worker from one task to the next.
        held, loading = pair_sum.interaction_memory(work, matrices, chunk)
        tile = min(blocks.mixed, work.quasiparticles), min(blocks.bands, work.bands)
        summing = pair_sum.pair_sigma_cost(work, *tile).memory + self.sigma
        static = 2 * self.sigma + states.states_cost(work).memory
        return {
            "Σx+Σc": (self._batch(blocks.pairs), held + max(self.setup, loading, summing)),
            "static_Σ": (3 * self.sigma + self.states, held + static),
        }

    def _results(self, blocks: Blocks) -> float:
        """All that the run keeps between tasks, as if one worker held it."""
        problem, points = self.job.problem, len(self.job.problem.kpoints_kx)
        total = problem.density_points * self.solved + points * self.basis
        shifted = 2 * (points - problem.irreducible) * problem.cell.spins * self.shifted
        sums = 6 * (self._im_chi0(blocks) + self.sigma)
        return total + 2 * problem.irreducible * self.states + self.job.gw * (shifted + sums)

    def _batch(self, pairs: int) -> float:
        """The states at k and k + q; those beside Γ are not on the mesh."""
        problem = self.job.problem
        shifted = min(pairs, len(problem.mesh)) * problem.cell.spins * self.shifted
        points = problem.irreducible
        taken = points if takes_all_states(2 * pairs, points) else min(2 * pairs, points)
        return taken * self.states + shifted

    def _im_chi0(self, blocks: Blocks) -> float:
        """A partial sum."""
        rows = min(blocks.modes, self.work.modes)
        return max(each.z_item * each.bins * rows * each.modes for each in (self.work, self.offset))

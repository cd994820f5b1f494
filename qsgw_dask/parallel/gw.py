"""What the GW steps of one run share: the bases of v and W, and whether they take TF32."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from qsgw_dask.dft.model import Model
from qsgw_dask.io.store.large_arrays import LargeArrays
from qsgw_dask.methods.chi0_sum import chi0_weights
from qsgw_dask.methods.tensor_trial import LARGEST_ERROR, tensor_error
from qsgw_dask.parallel.graphs.modes import Modes, modes_graph
from qsgw_dask.parallel.graphs.states import HeldStates
from qsgw_dask.parallel.graphs.step import Context, Step
from qsgw_dask.parallel.graphs.stored import StoredFunctions
from qsgw_dask.parallel.gw_step import ParallelStep, finished
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.parallel.solver import Solver
from qsgw_dask.parallel.tasks import HOST, task
from qsgw_dask.products.spheres import make_product_basis
from qsgw_dask.products.symmetry import Chain
from qsgw_dask.response.frequencies import Frequencies
from qsgw_dask.selfenergy.exchange import core_exchange_matrices
from qsgw_dask.units import HARTREE


class GW:
    """The states `start` fix the screening modes, unless `arrays` has them from an earlier command.

    `first` is the number of the coming step. With `tensor`, mixed precision on a GPU may take TF32.
    Each has another, `for_drafts`, once a draft is asked for. It may serve `only` some q-points.
    """

    def __init__(
        self,
        solver: Solver,
        arrays: LargeArrays,
        start: HeldStates,
        first: int = 0,
        tensor: bool = False,
        for_drafts: bool = False,
        only: Sequence[int] | None = None,
    ) -> None:
        job, blocks, shared_job = solver.job, solver.blocks, solver.shared_job
        if for_drafts:
            job, shared_job = job.draft, task("problem", getattr, shared_job, "draft")
            blocks = replace(
                blocks, pairs=max(blocks.pairs, blocks.spectra), mixed=2 * blocks.mixed
            )
        problem, self.arrays = job.problem, arrays
        self._drafts: GW | None = None
        self.solver, self.runner, self.trial_error = solver, solver.runner, 0.0
        self.tensor = tensor and (job.device, problem.numerics.precision) == ("gpu", "mixed")
        with self.runner.stage("coulomb"):
            context = solver.keep(task("products", _context, shared_job, solver.model))
            # The copy in the context gathers large tables, which would travel to each CPU worker.
            host_problem = solver.share("problem", problem, HOST)
            coulomb = modes = StoredFunctions(arrays.functions(False), job.placement)
            if problem.numerics.screening_modes:
                modes = StoredFunctions(arrays.functions(True), job.placement)
            self._shared = job, blocks, context, host_problem, arrays, coulomb, modes
            self.core_exchange = solver.keep(task("Σcore", core_exchange_matrices, solver.model))
            self.modes_q = self._bases(Step(*self._shared, start, first), only)

    def step(self, states: HeldStates, number: int = 0) -> ParallelStep:
        """Once a trial has failed, no later step takes TF32."""
        step, levels = Step(*self._shared, states, number), states.levels
        reach = levels.largest_transition, levels.largest_pole
        cell = step.job.problem.cell
        frequencies = replace(step.job.frequencies(cell.cutoffs, *reach), signs=cell.spin.signs)
        if self.tensor:
            with self.runner.stage("trial"):
                self.trial_error = self._trial(step, frequencies)
            self.tensor = self.trial_error <= LARGEST_ERROR
            if not self.tensor:
                self.runner.notice(
                    f"TF32 moves a state by {1000 * HARTREE * self.trial_error:.1f} meV in a trial,"
                    " so this run goes on in full single precision, which is slower"
                )
        given = frequencies, self.modes_q, self.core_exchange, partial(self._draft, states)
        return ParallelStep(self.solver, replace(step, tensor=self.tensor), *given)

    def _draft(self, states: HeldStates) -> ParallelStep:
        if self._drafts is None:
            self._drafts = GW(self.solver, self.arrays.apart("drafts"), states, for_drafts=True)
        self._drafts.arrays.remove_step(0)
        return self._drafts.step(states)

    def _bases(self, step: Step, only: Sequence[int] | None) -> dict[int, Modes]:
        qpoints = range(len(step.job.problem.qpoints)) if only is None else only
        stored = {step.coulomb.series, step.modes.series}
        done = set.intersection(*(finished(self.runner, each, qpoints) for each in stored))
        if len(done) < len(qpoints):
            # An interrupted step holds W in functions that may not come out the same again.
            step.arrays.remove_step(step.number)
        chains = self.runner.persist(modes_graph(step, qpoints, done))
        chain_q = dict(zip(qpoints, chains, strict=True))
        shapes = self.runner.compute(
            [task("wait", _shape, step.modes, q, chain) for q, chain in chain_q.items()]
        )
        return {q: Modes(x[0], x[1], chain_q[q]) for q, x in zip(qpoints, shapes, strict=True)}

    def _trial(self, step: Step, frequencies: Frequencies) -> float:
        problem = step.job.problem
        q = int(np.argmax(problem.mesh.weights_k))
        member = int(np.argmax(problem.qpoints[q].reduced.weights_k))
        weigh = chi0_weights, frequencies, 2 / frequencies.nodes_j[1:-1, None]
        given = q, 1, q, step.coulomb, step.modes
        errors = step.over_batches("trial", tensor_error, *given, members=[member], weigh=weigh)
        return float(np.max(self.runner.compute(errors)))


def _context(job: Job, model: Model) -> Context:
    return Context(job, make_product_basis(replace(model, cell=job.problem.cell)))


def _shape(modes: StoredFunctions, q: int, _chain: Chain) -> tuple[int, ...]:
    return modes.series[q].shape

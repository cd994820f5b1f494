"""GW steps and short cycles that start from a converged run, on other meshes and in other bases."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from qsgw_dask.errors import CalculationError
from qsgw_dask.io.store.iterations import (
    correction_arrays,
    read_hamiltonian,
    read_stored_correction,
)
from qsgw_dask.io.store.large_arrays import LargeArrays
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods import limit
from qsgw_dask.methods.mixers import Mixer
from qsgw_dask.methods.problem import CycleProblem, Problem
from qsgw_dask.methods.qsgw import Iteration, StoppingRule, qsgw
from qsgw_dask.parallel.graphs.states import HeldStates
from qsgw_dask.parallel.gw import GW
from qsgw_dask.parallel.gw_step import ParallelStep
from qsgw_dask.parallel.inputs import Inputs
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.parallel.planning.planner import plan_blocks
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.solver import Solver
from qsgw_dask.runs.warm_start import carried
from qsgw_dask.selfenergy.correction import Correction
from qsgw_dask.settings import mesh_text
from qsgw_dask.units import HARTREE

Step = Callable[[HeldStates, int], ParallelStep]
# The iteration that follows a change of this size leaves a few meV.
ROUGH_TOLERANCE = 0.025 / HARTREE


class FewQ(NamedTuple):
    """In the basis of one `solver`: the converged ΔVxc, and what few q-points make of it."""

    solver: Solver
    origin: Correction
    sigma: Correction


@dataclass(eq=False)
class Steps:
    """The first of the `meshes` and of the `bases` is the run's own. `room` is the number of
    workers and the memory of each. Every ΔVxc has the run's fraction."""

    store: RunStore
    problem: CycleProblem
    runner: Runner
    inputs: Inputs
    device: str
    room: tuple[int, float]

    def __post_init__(self) -> None:
        self.given = read_hamiltonian(self.store, self.problem, len(self.store.history) - 1)
        assert self.given.correction is not None
        self.converged, self.fraction = self.given.correction, self.problem.method.fraction
        self.meshes = [self.small_job(each) for each in limit.on_finer_meshes(self.problem)]
        self.bases = [Job(each, self.device) for each in limit.in_larger_bases(self.problem)]
        # A step that cannot fit is refused before any other is taken.
        for job in (*self.meshes, *self.bases):
            plan_blocks(job, *self.room)
        self.home = self.solver(Job(self.problem, self.device))

    def small_job(self, problem: Problem) -> Job:
        """With few bands and products."""
        return Job(limit.with_few_products(problem), self.device, all_bands=False)

    def solver(self, job: Job) -> Solver:
        blocks = plan_blocks(job, *self.room)
        return Solver(self.runner, job, blocks, self.given.reference, self.inputs)

    def carried(self, solver: Solver, correction: Correction) -> Correction:
        """From the run's own basis, on any mesh."""
        return carried(solver, self.given.with_correction(correction))[0]

    def on_mesh(self, job: Job) -> Correction:
        """The ΔVxc of one step."""
        name = mesh_text(shape := job.problem.mesh.shape)

        def compute() -> Correction:
            self.runner.notice(f"A step on {name}, with few bands and products")
            solver = self.solver(job)
            with self.stepping(solver, states := self.states(solver, self.converged)) as step:
                return self.result(step(states, 0))

        return self.kept("x".join(map(str, shape)), job.problem, compute)

    def on_few_q(self, job: Job) -> FewQ:
        self.runner.notice(f"A step with about {job.sizes.bands} bands, on few q-points")
        solver, (few, shape) = self.solver(job), limit.few_q(self.problem)
        states = self.states(solver, origin := self.carried(solver, self.converged))
        with_offsets = [*few, *range(self.problem.irreducible, len(self.problem.qpoints))]
        with self.stepping(solver, states, with_offsets) as stepper:
            step = stepper(states, 0)
            w = step.screened_interaction(only=with_offsets)
            w = replace(w, head=replace(w.head, shape=shape))
            return FewQ(solver, origin, self.fraction * step.static_self_energy(w, few).correction)

    def few_q_sigma(self, solver: Solver, job: Job) -> Correction:
        """What few q-points give in the basis of `job`, carried to that of `solver`."""
        sigma = self.on_few_q(job).sigma
        return carried(solver, replace(self.given, cell=job.problem.cell, correction=sigma))[0]

    @cached_property
    def own_few_q(self) -> FewQ:
        return self.on_few_q(self.bases[0])

    def states(self, solver: Solver, correction: Correction) -> HeldStates:
        """At the converged density."""
        return solver.states(self.given.density, correction)

    @contextmanager
    def stepping(
        self, solver: Solver, states: HeldStates, only: list[int] | None = None
    ) -> Iterator[Step]:
        """These `states` fix the screening modes."""
        self.store.remove("arrays/step")
        gw = GW(solver, LargeArrays(self.store.group("arrays/step")), states, only=only)

        def step(states: HeldStates, _: int) -> ParallelStep:
            gw.arrays.remove_step(0)
            return gw.step(states)

        yield step
        self.store.remove("arrays/step")

    def result(self, step: ParallelStep) -> Correction:
        return self.fraction * step.static_self_energy(step.screened_interaction()).correction

    def cycle(
        self, solver: Solver, step: Step, states: HeldStates, added: Correction, tolerance: float
    ) -> tuple[Iteration, Correction]:
        """Its last iteration, and the ΔVxc of that."""
        given = states, 0, self.fraction, Mixer(), StoppingRule(tolerance=tolerance)
        *_, last = qsgw(solver, step, *given, added=added)
        if not last.converged or last.update is None:
            raise CalculationError("a cycle towards the limit does not converge; try --meshes 3")
        return last, last.update.correction

    def followed(
        self, solver: Solver, origin: Correction, start: Correction, tolerance: float
    ) -> tuple[Iteration, Correction]:
        """A cycle of drafts in which the converged ΔVxc, `origin`, gains the step to `start`."""
        drafts = self.solver(solver.job.draft)
        with self.stepping(drafts, states := self.states(solver, origin)) as step:
            added = start - self.result(step(states, 0))
            states = solver.self_consistent(self.given.density, start)[1]
            return self.cycle(solver, step, states, added, tolerance)

    def kept(self, name: str, problem: Problem, compute: Callable[[], Correction]) -> Correction:
        """In the store, for a command that resumes."""
        group, parts = f"arrays/limit/{name}", ("constant", "matrix")
        if not all(self.store.array(f"{group}/step_{each}").is_whole() for each in parts):
            self.store.save(group, correction_arrays("step", compute()))
        return read_stored_correction(self.store, problem, f"{group}/step")

"""What each finer mesh and each larger basis adds to the ΔVxc of a converged run.

Both change the orbitals, and Σ follows them, which can double the gain of a single step.
"""

from dataclasses import dataclass
from functools import cached_property, partial

from qsgw_dask.dft.field import Field
from qsgw_dask.methods import limit
from qsgw_dask.methods.qsgw import StoppingRule
from qsgw_dask.parallel.graphs.states import HeldStates
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.parallel.solver import Solver
from qsgw_dask.parallel.tasks import task
from qsgw_dask.runs.limit_steps import ROUGH_TOLERANCE, FewQ, Steps
from qsgw_dask.selfenergy.correction import Correction, make_correction
from qsgw_dask.settings import mesh_text


@dataclass(eq=False)
class InsulatorGains:
    """Each has a cycle of its own with few bands and products, which begins where the one before
    has ended. The gain is the shift of the levels, and leaves the density alone."""

    steps: Steps

    def __post_init__(self) -> None:
        self._on_mesh = self.steps.given.density, self.steps.converged
        self._response = self.steps.given.density, 0.0 * self.steps.converged

    def of_mesh(self, job: Job) -> Correction:
        name = "shifts-" + "x".join(map(str, job.problem.mesh.shape))
        return self.steps.kept(name, self.steps.problem, partial(self._mesh_shifts, job))

    def of_basis(self, job: Job) -> Correction:
        def compute() -> Correction:
            own, few = self._own_basis, self.steps.on_few_q(job)
            return self._shifts(own, few.solver, self._settled(few))

        return self.steps.kept(f"shifts-{job.sizes.bands}", self.steps.problem, compute)

    def joined(self, gain: Correction) -> tuple[Field, Correction]:
        """A guess of the density, and ΔVxc."""
        return self.steps.given.density, self.steps.converged + gain

    def _mesh_shifts(self, job: Job) -> Correction:
        steps, (density, guess) = self.steps, self._on_mesh
        lacking = steps.converged - steps.on_mesh(steps.meshes[0])
        steps.runner.notice(f"A cycle on {mesh_text(job.problem.mesh.shape)}, likewise")
        solver = steps.solver(job)
        added = steps.carried(solver, lacking)
        states = solver.states(density, steps.carried(solver, guess))
        with steps.stepping(solver, states) as step:
            last, correction = steps.cycle(solver, step, states, added, ROUGH_TOLERANCE)
        self._on_mesh = last.density.density, correction
        found = steps.home.states(last.density.density, steps.carried(steps.home, correction))
        own = steps.states(steps.home, steps.carried(steps.home, steps.converged))
        return self._shifts(own, steps.home, found)

    @cached_property
    def _own_basis(self) -> HeldStates:
        return self._settled(self.steps.own_few_q)

    def _settled(self, few: FewQ) -> HeldStates:
        steps, (density, response) = self.steps, self._response
        start = few.sigma + steps.carried(few.solver, steps.converged - steps.own_few_q.sigma)
        solver = steps.solver(steps.small_job(few.solver.job.problem))
        solver.bases = few.solver.bases
        with steps.stepping(solver, states := steps.states(solver, few.origin)) as step:
            added = start - steps.result(step(states, 0))
            states = solver.self_consistent(density, start + response)[1]
            last, correction = steps.cycle(solver, step, states, added, ROUGH_TOLERANCE)
        self._response = last.density.density, correction - start
        return solver.states(last.density.density, correction)

    def _shifts(self, own: HeldStates, solver: Solver, other: HeldStates) -> Correction:
        home, problem = self.steps.home, self.steps.problem
        places = zip(home.bases[: problem.irreducible], own.states_k, other.states_k, strict=False)
        points = [
            task("gain", limit.level_shifts, home.model, basis, x, solver.model, y)
            for basis, x, y in places
        ]
        with home.runner.stage("gain"):
            return make_correction(problem.mesh, home.runner.compute(points))


@dataclass(eq=False)
class MetalGains:
    """Shifted levels would change the density of a metal. So the gain is the change of ΔVxc in a
    single step, and Σ follows in one cycle of drafts on the run's own mesh and basis."""

    steps: Steps

    def of_mesh(self, job: Job) -> Correction:
        steps = self.steps
        own, finer = (steps.carried(steps.home, steps.on_mesh(x)) for x in (steps.meshes[0], job))
        return finer - own

    def of_basis(self, job: Job) -> Correction:
        steps = self.steps

        def compute() -> Correction:
            own = steps.carried(steps.home, steps.own_few_q.sigma)
            return steps.few_q_sigma(steps.home, job) - own

        return steps.kept(f"bands-{job.sizes.bands}", steps.problem, compute)

    def joined(self, gain: Correction) -> tuple[Field, Correction]:
        steps, start = self.steps, self.steps.converged + gain
        steps.runner.notice("The cycle in the limit")
        last, correction = steps.followed(
            steps.home, steps.converged, start, StoppingRule.tolerance
        )
        return last.density.density, correction

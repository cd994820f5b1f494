"""A converged run once more, with ΔVxc as a full matrix above its window too.

The elements between low and high states are short-ranged, so few q-points give them. That step is
taken in the first larger basis, since the run's own overstates them by half.
"""

from dataclasses import replace

from qsgw_dask.methods.limit import with_outer_window
from qsgw_dask.methods.scf import SelfConsistentDensity
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.parallel.solver import Solver
from qsgw_dask.runs.limit_steps import ROUGH_TOLERANCE, Steps
from qsgw_dask.selfenergy.correction import Correction


def without_window(steps: Steps) -> SelfConsistentDensity:
    """On the run's own meshes and basis."""
    solver = steps.solver(Job(with_outer_window(steps.problem), steps.device))
    correction = steps.kept("window", steps.problem, lambda: _settled(steps, solver))
    return solver.density(steps.given.density, solver.on_lattice(correction))


def _settled(steps: Steps, solver: Solver) -> Correction:
    """The drafts keep all bands: with few, Σ follows the orbitals of silicon twice too far."""
    steps.runner.notice("Without the window of ΔVxc")
    narrow, origin = steps.bases[1], steps.carried(solver, steps.converged)
    wide = replace(narrow, problem=with_outer_window(narrow.problem))
    start = origin + steps.few_q_sigma(solver, wide) - steps.few_q_sigma(solver, narrow)
    return steps.followed(solver, origin, start, ROUGH_TOLERANCE)[1]

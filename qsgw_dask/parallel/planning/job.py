"""What is to be computed, as far as the planner and the workers need to know."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

from qsgw_dask.crystal.mesh import Shape
from qsgw_dask.device.placement import Placement
from qsgw_dask.dft.sizes import Sizes
from qsgw_dask.methods.drafts import draft_problem
from qsgw_dask.methods.problem import Problem
from qsgw_dask.methods.sizes import estimate_sizes
from qsgw_dask.response.frequencies import FrequencyRule, make_frequencies
from qsgw_dask.settings import Settings


class Ladders(NamedTuple):
    """The valence and conduction bands, unless the rule chooses them, and the mesh of excitons."""

    counts: tuple[int, int] | None = None
    fine: Shape | None = None


@dataclass(frozen=True, eq=False)
class Job:
    """`keep` names the arrays that stay in the store. Plain DFT has no `gw`.

    Without `all_bands`, χ0 and Σ are summed only over the bands of the innermost window,
    and only those get a self-energy.
    """

    problem: Problem
    device: str = "cpu"
    frequencies: FrequencyRule = make_frequencies
    keep: tuple[str, ...] = ()
    gw: bool = True
    all_bands: bool = True
    ladders: Ladders | None = None

    @classmethod
    def of(cls, problem: Problem, settings: Settings) -> "Job":
        gw = settings.iterations != 0
        ladders = Ladders(settings.method.ladder_bands) if gw and settings.method.ladders else None
        return cls(problem, settings.resources.device, keep=settings.keep, gw=gw, ladders=ladders)

    @cached_property
    def sizes(self) -> Sizes:
        return estimate_sizes(self.problem, self.frequencies)

    @property
    def draft(self) -> "Job":
        return replace(self, problem=draft_problem(self.problem), ladders=None)

    @property
    def pairs(self) -> int:
        """The inequivalent (k, q)."""
        return sum(len(each.reduced.irreducible_k) for each in self.problem.qpoints)

    @property
    def placement(self) -> Placement:
        return Placement(self.device, self.problem.numerics.dtype)

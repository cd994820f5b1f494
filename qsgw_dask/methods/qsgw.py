"""The QSGW cycle, as in the paper's figure: H⁰ → W → Σ → ΔVxc → H⁰, until nothing changes."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple, TypeVar

import numpy as np

from qsgw_dask.methods.gw_step import Eigenstates, GWStep, Solver
from qsgw_dask.methods.levels import Levels
from qsgw_dask.methods.mixers import Mixer
from qsgw_dask.methods.scf import SelfConsistentDensity
from qsgw_dask.selfenergy.interpolation import Correction
from qsgw_dask.units import HARTREE

Held = TypeVar("Held", bound=Eigenstates)


@dataclass(frozen=True)
class StoppingRule:
    limit: int = 25
    tolerance: float = 0.005 / HARTREE

    def converged(self, change: float | None) -> bool:
        return change is not None and change < self.tolerance

    def is_met(self, iteration: int, change: float | None) -> bool:
        return iteration >= self.limit or self.converged(change)


class Update(NamedTuple):
    """The ΔVxc of a new H⁰, the same before mixing, and the diagonals of the terms behind it."""

    correction: Correction
    unmixed: Correction
    diagonal_xskn: np.ndarray


class Iteration(NamedTuple):
    """The start has no `update`, and only a GW step gives a `change`."""

    density: SelfConsistentDensity
    levels: Levels
    update: Update | None = None
    change: float | None = None


def qsgw(
    solver: Solver[Held],
    gw_step: Callable[[Held, int], GWStep],
    states: Held,
    first: int,
    fraction: float,
    mixer: Mixer,
    rule: StoppingRule,
) -> Iterator[Iteration]:
    """The iterations that follow the one with these `states`, whose number is `first`."""
    for number in count(first):
        step = gw_step(states, number)
        w = step.screened_interaction()
        sigma = step.static_self_energy(w)
        result = fraction * sigma.correction

        # Convergence is judged before mixing, so that small steps cannot fake it.
        change = step.largest_shift(result - states.correction)
        mixer = mixer.record(states.correction, result, change)
        update = Update(mixer.propose(result), result, sigma.diagonal_xskn)

        density, states = solver.self_consistent(states.density, update.correction)
        yield Iteration(density, states.levels, update, change)
        if rule.is_met(number + 1, change):
            return

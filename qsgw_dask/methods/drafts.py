"""Draft steps: a GW step in a small product basis, plus what it lacked in the last full one.

The short waves and high harmonics of the products take most of the time, and their part of Σ hardly
changes in the cycle. Where that part was frozen a draft equals the full step, so both have the same
fixed point. A draft keeps every band and frequency: without them it follows Σ several times worse.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qsgw_dask.methods.gw_step import GWStep
from qsgw_dask.methods.problem import Problem
from qsgw_dask.methods.static_sigma import StaticSelfEnergy, Terms
from qsgw_dask.selfenergy.correction import Correction

_PRODUCT_K, _PRODUCT_TOLERANCE, _MODE_TOLERANCE = 1.6, 1e-2, 2e-2
# Iterations that must be left, so that a run never stops at its limit on a draft.
_ROOM = 6
_LONGEST_ROUND = 4
# A round's error as a share of its changes: the least that is assumed, and the most that is borne.
_LEAST_DEFECT, _LARGEST_DEFECT = 0.03, 0.5
# About this share of a change is left for the next iteration.
_CONTRACTION = 0.25


def draft_problem(problem: Problem) -> Problem:
    """It holds the product of any two occupied orbitals, or a magnet would lose its exchange."""
    cell, own = problem.cell, problem.cell.cutoffs
    degree = max(1, *(each.lmax_occupied for each in cell.species_a))
    cutoffs = replace(
        own,
        product_k=min(own.product_k, _PRODUCT_K),
        product_lmax=min(own.product_lmax, 2 * degree),
        pair_lmax=min(own.pair_lmax, max(3, degree + 1)),
        product_tolerance=max(own.product_tolerance, _PRODUCT_TOLERANCE),
        mode_tolerance=max(own.mode_tolerance, _MODE_TOLERANCE),
    )
    reach = cell.product_cutoff * cutoffs.product_k / own.product_k
    return replace(problem, cell=replace(cell, cutoffs=cutoffs, product_cutoff=reach))


@dataclass(frozen=True, eq=False)
class Frozen:
    """What a draft lacks: of ΔVxc, and of the terms of Σ at each k and spin."""

    correction: Correction
    terms_ks: list[list[Terms]]

    @classmethod
    def between(cls, full: StaticSelfEnergy, draft: StaticSelfEnergy) -> "Frozen":
        """From two steps on the same states."""
        terms_ks = [
            [a._replace(matrix_xnn=a.matrix_xnn - b.matrix_xnn) for a, b in zip(*each, strict=True)]
            for each in zip(full.terms_ks, draft.terms_ks, strict=True)
        ]
        return cls(full.correction - draft.correction, terms_ks)

    def completed(self, draft: StaticSelfEnergy) -> tuple[Correction, np.ndarray]:
        """ΔVxc, and the diagonals of its terms in the states of the draft."""
        diagonal_xskn = draft.diagonal_xskn
        for spin, k in np.ndindex(diagonal_xskn.shape[1:3]):
            lacking, own = self.terms_ks[k][spin], draft.terms_ks[k][spin]
            overlap_mn = lacking.vectors_bn.conj().T @ own.vectors_bn
            found_xn = np.sum(overlap_mn.conj() * (lacking.matrix_xnn @ overlap_mn), axis=1).real
            # The highest states lie partly outside those of the full step.
            norm_n = np.maximum(np.sum(np.abs(overlap_mn) ** 2, axis=0), 1e-12)
            diagonal_xskn[:, spin, k, : len(norm_n)] += found_xn / norm_n
        return draft.correction + self.correction, diagonal_xskn


class Drafts(NamedTuple):
    """Which steps are drafts. They come in rounds, each after a full step that renews `frozen`.

    `changes` are those of the present round. The `defect` is the error that a full step found in
    the round before, as a share of its changes.
    """

    tolerance: float
    frozen: Frozen | None = None
    defect: float | None = None
    changes: tuple[float, ...] = ()

    @property
    def are_trusted(self) -> bool:
        """Whether a full step would agree with the latest draft within the tolerance."""
        return self.defect is not None and self._error < self.tolerance

    @property
    def go_on(self) -> bool:
        """A round that cannot end the cycle stops once a draft would change less than it errs."""
        if self.frozen is None or not self.changes:
            return self.frozen is not None
        if len(self.changes) >= _LONGEST_ROUND or self.changes[-1] < self.tolerance:
            return False
        return self.are_trusted or _CONTRACTION * self.changes[-1] > self._error

    def after_draft(self, change: float) -> "Drafts":
        return self._replace(changes=(*self.changes, change))

    def after_full(
        self, step: GWStep, full: StaticSelfEnergy, fraction: float, change: float, left: int
    ) -> tuple["Drafts", Correction | None]:
        """With so many iterations `left`. Also gives the error of the last round's ΔVxc."""
        if self.frozen is None:
            due = self.defect is None and left >= _ROOM and _CONTRACTION * change > self.tolerance
            return self._replace(frozen=Frozen.between(full, step.draft()) if due else None), None
        frozen = Frozen.between(full, step.draft())
        error = fraction * (frozen.correction - self.frozen.correction)
        defect = step.largest_shift(error) / max(sum(self.changes), 1e-12)
        due = left >= _ROOM and defect < _LARGEST_DEFECT
        return Drafts(self.tolerance, frozen if due else None, defect), error

    @property
    def _error(self) -> float:
        return max(self.defect or 0, _LEAST_DEFECT) * sum(self.changes)

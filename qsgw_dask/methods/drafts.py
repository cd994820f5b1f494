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
# A round's error as a share of its distance: the usual one, and the least that is reckoned with.
_USUAL_DEFECT, _LEAST_DEFECT = 0.01, 0.05
# Beyond these `defects`, drafts are given up.
_LARGEST_DEFECTS = 0.1, 0.5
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


class Round(NamedTuple):
    """The drafts since the full step on the H⁰ with the ΔVxc `origin`: their `changes`, and the
    `distance` that the latest has come from there."""

    frozen: Frozen
    origin: Correction | None
    changes: tuple[float, ...] = ()
    distance: float = 0.0


class Drafts(NamedTuple):
    """Which steps are drafts. They come in rounds, each after a full step.

    That step finds the error of the round before. `defects` has it as a share of the round's
    distance, and of its changes. Neither alone bounds the next error: the distance is mostly the
    first opening of the gap, and the mixer may foresee the changes.
    """

    tolerance: float
    round: Round | None = None
    defects: tuple[float, float] | None = None

    @property
    def are_trusted(self) -> bool:
        """Whether a full step would agree with the latest draft within the tolerance."""
        if self.round is None or self.defects is None:
            return False
        errors = np.maximum(self.defects, _LEAST_DEFECT) * _lengths(self.round)
        return bool(errors.max() < self.tolerance)

    @property
    def frozen(self) -> Frozen | None:
        """What the next step needs, if it is a draft.

        A round that cannot end the cycle stops once a draft would change less than it errs.
        """
        if self.round is None:
            return None
        frozen, _, changes, distance = self.round
        if not changes:
            return frozen
        if len(changes) >= _LONGEST_ROUND or changes[-1] < self.tolerance:
            return None
        useful = self.are_trusted or _CONTRACTION * changes[-1] > _USUAL_DEFECT * distance
        return frozen if useful else None

    def after_draft(self, step: GWStep, result: Correction, change: float) -> "Drafts":
        assert self.round is not None
        frozen, origin, changes, _ = self.round
        distance = step.largest_shift(result - origin)
        return self._replace(round=Round(frozen, origin, (*changes, change), distance))

    def may_begin(self, change: float, left: int) -> bool:
        """After a full step with this change, and with so many iterations `left`."""
        if self.defects is None:
            return left >= _ROOM and _CONTRACTION * change > self.tolerance
        return left >= _ROOM and bool(np.all(np.less(self.defects, _LARGEST_DEFECTS)))

    def after_full(
        self,
        step: GWStep,
        origin: Correction | None,
        full: StaticSelfEnergy,
        fraction: float,
        change: float,
        left: int,
    ) -> tuple["Drafts", Correction | None]:
        """Also gives the error of the ΔVxc of the round that has ended."""
        if self.round is None and not self.may_begin(change, left):
            return self, None
        frozen, judged, error = Frozen.between(full, step.draft()), self, None
        if self.round is not None:
            error = fraction * (frozen.correction - self.round.frozen.correction)
            first, second = step.largest_shift(error) / np.maximum(_lengths(self.round), 1e-12)
            judged = self._replace(defects=(first, second))
        begun = Round(frozen, origin) if judged.may_begin(change, left) else None
        return judged._replace(round=begun), error


def _lengths(round: Round) -> np.ndarray:
    return np.array([round.distance, sum(round.changes)])

"""Anderson acceleration of a fixed-point map, shared by the atom, density and QSGW loops."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True, eq=False)
class Anderson:
    """Past inputs and residuals, as real vectors, and how much of a residual to take."""

    share: float
    depth: int = 8
    inputs: tuple[np.ndarray, ...] = ()
    residuals: tuple[np.ndarray, ...] = ()

    def record(self, given: np.ndarray, result: np.ndarray) -> "Anderson":
        return replace(
            self,
            inputs=(*self.inputs, given)[-self.depth :],
            residuals=(*self.residuals, result - given)[-self.depth :],
        )

    def propose(
        self,
        metric: np.ndarray | float = 1.0,
        precondition: Callable[[np.ndarray], np.ndarray] = np.asarray,
    ) -> np.ndarray:
        """The mixture of past inputs with the least residual, plus a share of that residual."""
        inputs, residuals = np.array(self.inputs), np.array(self.residuals)
        steps = (residuals[:-1] - residuals[-1]) * metric
        overlap, target = steps @ steps.T, steps @ (residuals[-1] * metric)
        scale = np.sqrt(np.diag(overlap)) + 1e-300
        scaled = overlap / np.outer(scale, scale) + 1e-6 * np.eye(len(steps))
        older = -np.linalg.solve(scaled, target / scale) / scale
        mixture = np.append(older, 1 - older.sum())
        return mixture @ inputs + self.share * precondition(mixture @ residuals)

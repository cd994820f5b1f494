"""Anderson acceleration of a fixed-point map, shared by the atom, density and QSGW loops."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg.blas import daxpy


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
        latest = self.residuals[-1]
        steps = np.empty((len(self.residuals) - 1, len(latest)))
        for step, residual in zip(steps, self.residuals, strict=False):
            np.subtract(residual, latest, out=step)
        steps *= metric
        overlap, target = steps @ steps.T, steps @ (latest * metric)
        scale = np.sqrt(np.diag(overlap)) + 1e-150
        scaled = overlap / np.outer(scale, scale) + 1e-6 * np.eye(len(steps))
        older = -np.linalg.solve(scaled, target / scale) / scale
        mixture = np.append(older, 1 - older.sum())
        given, residual = _mixed(mixture, self.inputs), _mixed(mixture, self.residuals)
        return given + self.share * precondition(residual)


def _mixed(mixture: np.ndarray, vectors: tuple[np.ndarray, ...]) -> np.ndarray:
    """In place, since the vectors of a large cell have hundreds of megabytes each."""
    total = np.zeros(len(vectors[0]))
    for share, vector in zip(mixture, vectors, strict=True):
        total = daxpy(vector, total, a=share)
    return total

"""Logarithmic radial meshes and integrals on them."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

STEP = 0.025
_STENCIL = 6


@cache
def _interval_weights() -> np.ndarray:
    """Row i integrates the polynomial through six unit-spaced points from point i to i + 1."""
    power = np.arange(1, _STENCIL + 1)
    ends = np.arange(_STENCIL)[:, None] ** power / power
    return np.diff(ends, axis=0) @ np.linalg.inv(np.vander(np.arange(_STENCIL), increasing=True))


@dataclass(frozen=True, eq=False)
class RadialMesh:
    """Points r_i ∝ exp(i · STEP)."""

    r: np.ndarray

    def __len__(self) -> int:
        return len(self.r)

    @property
    def radius(self) -> float:
        return float(self.r[-1])

    @cached_property
    def weights(self) -> np.ndarray:
        """w with ∫ f dr = Σ w f."""
        return self._intervals(np.eye(len(self))).sum(axis=1)

    def cumulative(self, values_xr: np.ndarray) -> np.ndarray:
        """∫ f dr from the origin to each point, along the last axis."""
        return np.cumsum(self._intervals(values_xr), axis=-1)

    def remaining(self, values_xr: np.ndarray) -> np.ndarray:
        """∫ f dr from each point to the end, summed inwards so that a steep f keeps its digits."""
        outward_xr = np.roll(self._intervals(values_xr), -1, axis=-1)
        return np.cumsum(outward_xr[..., ::-1], axis=-1)[..., ::-1]

    def potential(self, charge_xr: np.ndarray, l: np.ndarray | int) -> np.ndarray:
        """Radial part of the Coulomb potential of the density (charge / r²) Y_lm in free space."""
        power_xr = self.r ** np.asarray(l)[..., None]
        inner_xr = self.cumulative(charge_xr * power_xr) / (power_xr * self.r)
        outer_xr = self.remaining(charge_xr / (power_xr * self.r)) * power_xr
        return 4 * np.pi / (2 * np.asarray(l)[..., None] + 1) * (inner_xr + outer_xr)

    def derivative(self, values_xr: np.ndarray) -> np.ndarray:
        """df/dr along the last axis."""
        result = np.gradient(values_xr, axis=-1, edge_order=2)
        near = values_xr[..., 3:-1] - values_xr[..., 1:-3]
        result[..., 2:-2] = (8 * near - values_xr[..., 4:] + values_xr[..., :-4]) / 12
        return result / (STEP * self.r)

    def _intervals(self, values_xr: np.ndarray) -> np.ndarray:
        """Entry i is the integral from point i − 1 to point i."""
        scaled_xr = values_xr * (STEP * self.r)
        rule = _interval_weights()
        count = len(self) - _STENCIL + 1
        result = np.zeros_like(scaled_xr)
        result[..., 1:3] = scaled_xr[..., :_STENCIL] @ rule[:2].T
        result[..., -2:] = scaled_xr[..., -_STENCIL:] @ rule[3:].T
        for offset, weight in enumerate(rule[2]):
            result[..., 3:-2] += weight * scaled_xr[..., offset : offset + count]
        return result


def radial_mesh(number: int, radius: float, extent: float | None = None) -> RadialMesh:
    """A mesh for nuclear charge `number` with a point at `radius`, continued to `extent`."""
    inner = int(np.log(radius * number / 5e-5) / STEP)
    outer = 0 if extent is None else int(np.log(extent / radius) / STEP)
    return mesh_with_points(radius, inner + 1, outer)


def mesh_with_points(radius: float, inside: int, outside: int = 0) -> RadialMesh:
    """The last of the points `inside` is at `radius`."""
    return RadialMesh(radius * np.exp(STEP * np.arange(1 - inside, outside + 1)))

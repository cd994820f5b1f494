"""The crystal as the physics code sees it."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from ase.symbols import Symbols


@dataclass(frozen=True, eq=False)
class Crystal:
    """Lattice vectors (rows, bohr), fractional positions, atomic numbers and starting moments.

    Only a magnet whose states are spinors has Cartesian vectors as its moments. In an isolated
    layer, `slab` is the lattice vector across it, which is at right angles to the others.
    """

    lattice: np.ndarray
    fractions_ax: np.ndarray
    numbers_a: np.ndarray
    moments_a: np.ndarray
    slab: int | None = None

    @cached_property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.lattice)))

    @property
    def reciprocal(self) -> np.ndarray:
        """Reciprocal vectors as rows, with the factor 2π.

        Unlike LAPACK's inverse, Cramer's rule gives the same bits on every processor.
        """
        a, b, c = self.lattice
        cofactors = np.cross([b, c, a], [c, a, b])
        x, y, z = a * cofactors[0]
        return cofactors * (2 * np.pi / (x + y + z))

    @property
    def dimensions(self) -> int:
        return 3 if self.slab is None else 2

    @property
    def positions_ax(self) -> np.ndarray:
        return self.fractions_ax @ self.lattice

    @property
    def moment_vectors(self) -> np.ndarray:
        """Plain numbers lie along z."""
        return self.moments_a if self.moments_a.ndim == 2 else np.outer(self.moments_a, [0, 0, 1])

    @property
    def unpolarised(self) -> "Crystal":
        return replace(self, moments_a=np.zeros(len(self.numbers_a)))

    def formula(self, empirical: bool = False) -> str:
        return Symbols(self.numbers_a).get_chemical_formula("metal", empirical=empirical)

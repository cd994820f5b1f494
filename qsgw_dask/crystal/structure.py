"""The crystal as the physics code sees it."""

from dataclasses import dataclass

import numpy as np
from ase.symbols import Symbols


@dataclass(frozen=True, eq=False)
class Crystal:
    """Lattice vectors (rows, bohr), fractional positions, atomic numbers and starting moments."""

    lattice: np.ndarray
    fractions_ax: np.ndarray
    numbers_a: np.ndarray
    moments_a: np.ndarray

    @property
    def volume(self) -> float:
        return abs(float(np.linalg.det(self.lattice)))

    @property
    def reciprocal(self) -> np.ndarray:
        """Reciprocal vectors as rows, with the factor 2π."""
        return 2 * np.pi * np.linalg.inv(self.lattice).T

    @property
    def positions_ax(self) -> np.ndarray:
        return self.fractions_ax @ self.lattice

    def formula(self, empirical: bool = False) -> str:
        return Symbols(self.numbers_a).get_chemical_formula("metal", empirical=empirical)

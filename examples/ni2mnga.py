"""Write a martensite of Ni2MnGa as a POSCAR: non-modulated (NM), 10M or 14M.

    python examples/ni2mnga.py 10M -o Ni2MnGa-10M.vasp

NM is the Heusler crystal stretched along c. The modulated phases are nanotwins of it: its (101)
planes are stacked with three or five shifts one way, and then two the other way.
"""

import argparse

import numpy as np
from ase import Atoms

# Webster, Ziebeck, Town and Peak, Philos. Mag. B 49, 295 (1984), as Obata, Kotani and Oda use them.
C_OVER_A = 1.21
VOLUME = 49.4115  # Å³ for a formula unit
SHIFTS = {"NM": [1], "10M": [1, 1, 1, -1, -1], "14M": [1, 1, 1, 1, 1, -1, -1]}
_PLANE = {"Ga": [(0, 0)], "Mn": [(0, 0.5)], "Ni": [(0.5, 0.25), (0.5, 0.75)]}
_MOMENTS = {"Ga": 0.0, "Mn": 3.0, "Ni": 0.3}


def martensite(phase: str) -> Atoms:
    """A primitive cell, with one formula unit in each plane and ferromagnetic starting moments."""
    a = (4 * VOLUME / C_OVER_A) ** (1 / 3)
    c, shifts = C_OVER_A * a, np.array(SHIFTS[phase])
    # The plane is spanned by [1 0 −1] / 2 and [0 1 0], and [1 1 0] / 2 leads to the next.
    size = np.array([np.hypot(a, c) / 2, a, a * c / (2 * np.hypot(a, c))])
    shear = (c**2 - a**2) / (2 * (a**2 + c**2))
    steps = np.column_stack([0.5 - shear * shifts, 0.5 + 0 * shifts, 1 + 0 * shifts])
    *origins, period = np.vstack([np.zeros(3), np.cumsum(steps, axis=0)])
    period[:2] -= np.floor(period[:2] + 0.5)
    sites = [
        (symbol, size * (origin + np.append(site, 0)))
        for symbol, own in _PLANE.items()
        for origin in origins
        for site in own
    ]
    symbols, positions = zip(*sites, strict=True)
    cell = size * np.array([[1, 0, 0], [0, 1, 0], period])
    atoms = Atoms(symbols, positions, cell=cell, pbc=True, magmoms=[_MOMENTS[x] for x in symbols])
    atoms.wrap()
    return atoms


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("phase", choices=list(SHIFTS))
    parser.add_argument("-o", "--out", required=True)
    options = parser.parse_args()
    martensite(options.phase).write(options.out, "vasp", direct=True)

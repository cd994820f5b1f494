"""Spin waves, for docs/magnons.md. The cases are Fe, Ni and ecalj."""

import time
from collections.abc import Mapping, Sequence
from itertools import product
from unittest.mock import patch

import numpy as np
from ase.build import bulk
from scipy.optimize import brentq
from scipy.special import expit
from validation.runs import DATA, Folder, print_head, print_row

from qsgw_dask.analysis.datasets import magnons
from qsgw_dask.analysis.wannier.hopping import Hopping
from qsgw_dask.analysis.wannier.magnons import Magnet, goldstone, spin_waves
from qsgw_dask.units import BOHR, HARTREE

CRYSTALS = {"Fe": bulk("Fe", a=2.867), "Ni": bulk("Ni", a=3.524)}
CRYSTALS["Fe"].set_initial_magnetic_moments([2.0])
CRYSTALS["Ni"].set_initial_magnetic_moments([0.6])
_NICKEL_MESH = 47, 47, 47  # the default of its spin flips


def defaults(folder: Folder, names: Sequence[str]) -> None:
    print_head("", "stiffness (meV Å²)", "Goldstone error (meV)", "factor on W", "seconds")
    for name in names:
        run = folder.run(name, CRYSTALS[name])
        for iteration in 0, -1:
            start = time.perf_counter()
            found = run.magnons(iteration=iteration, workers=folder.workers)
            figures = f"{found.stiffness:.0f}", f"{found.goldstone_error:.0f}", f"{found.scale:.2f}"
            print_row(f"{name}, {found.method}", *figures, f"{time.perf_counter() - start:.0f}")


def convergence(folder: Folder, names: Sequence[str]) -> None:
    """Of the stiffness, with the mesh of the spin flips and their broadening."""
    print_head("", "60×60×60", "72×72×72", "and half the broadening")
    for name, iteration in product(names, (0, -1)):
        run, row = folder.run(name, CRYSTALS[name]), []
        for size, share in (60, 1), (72, 1), (72, 0.5):
            given = {"kmesh": (size,) * 3, "iteration": iteration, "workers": folder.workers}
            with patch.object(magnons, "TEMPERATURE", share * magnons.TEMPERATURE):
                found = run.magnons("G", points=0, **given)
            row.append(f"{found.stiffness:.0f}")
        print_row(f"{name}, {found.method}", *row)


def wave_numbers(folder: Folder, names: Sequence[str]) -> None:
    """ω / q² of the peak along [100], which is the stiffness only as q goes to zero."""
    wave_q = np.arange(0.15, 0.42, 0.05)
    print_head("q (1/Å)", *(f"{q:.2f}" for q in wave_q))
    for name, iteration in product(names, (0, -1)):
        run = folder.run(name, CRYSTALS[name])
        path = np.outer(wave_q, run.atoms.cell[:, 0]) / (2 * np.pi)
        found = run.magnons(list(path), points=0, iteration=iteration, workers=folder.workers)
        print_row(f"{name}, {found.method}", *(f"{x:.0f}" for x in found.dispersion / wave_q**2))


def on_bands_of_ecalj(
    table: Mapping[str, np.ndarray], wave_q: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Our lowest modes and peaks along [100], in hartree, from its Wannier functions of nickel."""
    shape, cells_rx = _NICKEL_MESH, table["cells"].astype(int)
    matrix_srww = table["hopping"].astype(float) / HARTREE
    energy_sjn = np.linalg.eigvalsh(
        [Hopping(cells_rx, each).on_mesh(shape, np.zeros(3)) for each in matrix_srww]
    )
    fermi = brentq(
        lambda x: expit((x - energy_sjn) / magnons.TEMPERATURE).sum() - 10 * np.prod(shape), -1, 1
    )
    matrix_srww[:, ~cells_rx.any(axis=1)] -= fermi * np.eye(9)
    hopping_s = [Hopping(cells_rx, each) for each in matrix_srww]
    magnet = Magnet(hopping_s, shape, magnons.TEMPERATURE, np.arange(4, 9), np.zeros(9, int))
    holes = magnet.bands(0, np.zeros(3))
    mended = goldstone(magnet, holes, np.pad(table["screened"] / HARTREE, (4, 0)))
    energy_w = np.arange(0, 0.1, 1e-4) / HARTREE
    found_q = [
        spin_waves(magnet, holes, mended, qpoint, energy_w + 1j * magnons.TEMPERATURE)
        for qpoint in np.outer(wave_q, table["lattice"][:, 0]) / (2 * np.pi)
    ]
    lowest_q, spectrum_qw = map(np.array, zip(*found_q, strict=True))
    return lowest_q, energy_w[spectrum_qw.argmax(axis=1)]


def bases_of_ecalj() -> None:
    """Its own stiffness is fitted to those of its peaks that lie in the range of ours."""
    print_head("basis of ecalj", "moment (μB)", "its stiffness", "ours from its bands and W")
    for basis in "default", "4d", "larger":
        table = np.load(DATA / f"Ni-magnons-{basis}.npz")
        own = 1000 * HARTREE * magnons.stiffness(table["peaks"] / (1000 * HARTREE), table["q"])
        lowest_q, _ = on_bands_of_ecalj(table, magnons.FITTED_Q / BOHR)
        ours = magnons.stiffness(lowest_q) * 1000 * HARTREE * BOHR**2
        print_row(basis, f"{table['moment']:.2f}", f"{own:.0f}", f"{ours:.0f}")


def report(folder: Folder, cases: Sequence[str]) -> None:
    if names := [each for each in cases or CRYSTALS if each != "ecalj"]:
        for table in defaults, convergence, wave_numbers:
            table(folder, names)
    if not cases or "ecalj" in cases:
        bases_of_ecalj()

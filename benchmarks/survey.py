"""Run every structure file of a folder at the default settings, and look for ghost states.

    python benchmarks/survey.py FOLDER -o RUNS [--qsgw] [--elk BASIS] [--only NAME ...]

This is plain LDA, or with --qsgw a converged run on a small mesh. The runs stay in RUNS, so the
same command goes on where it was stopped. A crystal that fails is reported, and the others run.
"""

import argparse
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from dask.system import CPU_COUNT
from elk import BASES, elk_gap

from qsgw_dask.analysis.band_structure import BandStructure
from qsgw_dask.crystal.default_meshes import mesh_for_length
from qsgw_dask.crystal.mesh import Mesh
from qsgw_dask.crystal.symmetry import space_group
from qsgw_dask.dft.basis import make_basis
from qsgw_dask.dft.core import core_states
from qsgw_dask.dft.field import Y00
from qsgw_dask.dft.model import Model
from qsgw_dask.dft.waves import Waves
from qsgw_dask.errors import InputError
from qsgw_dask.io.inputs import load_input
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.runs.stored_bands import stored_band_structure
from qsgw_dask.selfenergy.interpolation import interpolate
from qsgw_dask.units import HARTREE

# Thickness of the supercell of the small Σ mesh, in bohr.
_SMALL_MESH = 13.0
# A ghost is a poor copy of a core state, or a high state that the interpolation pulls down.
_CORE_GHOST = 0.1
_DIP_GHOST = 5.0


def core_overlap(model: Model, waves: Waves) -> np.ndarray:
    """Σ |⟨core|ψ_n⟩|² over all core states, as far as the spheres hold it."""
    total_n = np.zeros(len(waves))
    for atom, species in enumerate(model.cell.species_a):
        sphere, mesh = model.augmentation_a[atom], species.mesh
        channels, sphere_un = sphere.channels, waves.sphere_un[model.layout.slices[atom]]
        states = core_states(species, Y00 * model.potential.spheres[atom][0, 0])
        for shell, state in zip(species.core, states, strict=True):
            own_f = channels.degree_f == shell.l
            overlap_f = sphere.radial_fr[own_f] @ (state.large_r[: len(mesh)] * mesh.weights)
            own_fmn = sphere_un[own_f[channels.radial_u]].reshape(len(overlap_f), -1, len(waves))
            total_n += np.sum(np.abs(np.tensordot(overlap_f, own_fmn, 1)) ** 2, axis=0)
    return total_n


def interpolation_dip(structure: BandStructure) -> float:
    """How far, in eV, the lowest eigenvalue of ΔVxc falls between the points of the Σ mesh."""

    def lowest(mesh: Mesh) -> float:
        bases = (make_basis(structure.model, kpoint) for kpoint in mesh.kpoints_kx)
        matrices = (interpolate(structure.model, each, structure.correction) for each in bases)
        return min(np.linalg.eigvalsh(each).min() for each in matrices)

    return HARTREE * float(lowest(structure.problem.mesh) - lowest(structure.mesh()))


def largest_core_overlap(structure: BandStructure) -> float:
    """Among the states that get a self-energy, at Γ and at a general point."""
    model, largest = structure.model, 0.0
    for kpoint in np.array([[0, 0, 0], [0.41, 0.23, 0.37]]):
        basis = make_basis(model, kpoint)
        for energy_n, vectors_bn in map(np.linalg.eigh, structure.hamiltonian(basis)):
            low_n = energy_n < model.fermi + model.cell.cutoffs.window
            largest = max(
                largest, core_overlap(model, basis.waves.combine(vectors_bn[:, low_n])).max()
            )
    return float(largest)


def survey(file: Path, options: argparse.Namespace) -> tuple[str, bool]:
    store = RunStore(options.out / f"{file.stem}{'-qsgw' * options.qsgw}.zarr")
    try:
        crystal = load_input(file, {})[0]
    except InputError as error:
        return f"refused: {error}", False
    small = mesh_for_length(crystal, _SMALL_MESH, space_group(crystal))
    settings = ["--kmesh", *small] if options.qsgw else ["--iterations", 0]
    command = [sys.executable, "-m", "qsgw_dask", "run", file, "-o", store.path, *settings]
    start = time.perf_counter()
    done = subprocess.run([*map(str, command), "--workers", "1"], capture_output=True, text=True)
    seconds = time.perf_counter() - start
    if done.returncode:
        return f"status {done.returncode}: {done.stderr.splitlines()[-1]}", False
    history = store.history
    structure = stored_band_structure(store, len(history) - 1, None)
    overlap, dip = largest_core_overlap(structure), options.qsgw and interpolation_dip(structure)
    ghost = overlap > _CORE_GHOST or dip > _DIP_GHOST
    line = (
        f"{len(crystal.numbers_a):2} atoms {seconds:6.1f} s {history[0]['density_steps']:3} steps"
    )
    line += f"  core overlap {overlap:.3f}  LDA gap {HARTREE * history[0]['gap']:.3f} eV"
    if options.qsgw:
        line += f"  QSGW {HARTREE * history[-1]['gap']:.3f} eV"
        line += (
            f" on {'×'.join(map(str, small))} after {len(history) - 1} iterations, dip {dip:.1f} eV"
        )
    if options.elk:
        gap = elk_gap(
            crystal,
            structure.mesh().shape,
            options.elk,
            options.out / f"{file.stem}-elk-{options.elk}",
        )
        line += f"  Elk {gap:.3f} eV"
    return line + "  GHOST" * ghost, not ghost


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path)
    parser.add_argument("-o", "--out", type=Path, required=True, metavar="RUNS")
    parser.add_argument("--qsgw", action="store_true", help="converge QSGW on a small mesh")
    parser.add_argument("--elk", choices=BASES, help="also get Elk's LDA gap, in this basis")
    parser.add_argument("--only", nargs="+", default=[""], metavar="NAME", help="starts of names")
    parser.add_argument("--jobs", type=int, default=CPU_COUNT, help="crystals at once")
    options = parser.parse_args()
    files = sorted(x for x in options.folder.iterdir() if x.name.startswith(tuple(options.only)))
    passed = 0
    with ThreadPoolExecutor(options.jobs) as pool:
        for file, (line, sound) in zip(
            files, pool.map(lambda x: survey(x, options), files), strict=True
        ):
            print(f"{file.stem:<22}{line}", flush=True)
            passed += sound
    print(f"{passed} of {len(files)} converged without a ghost")
    return int(passed < len(files))


if __name__ == "__main__":
    sys.exit(main())

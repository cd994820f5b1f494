"""The error that TF32 makes in Σ, found without a GPU by rounding the factors of its products.

    python benchmarks/tf32.py GaAs Fe [--kmesh 3]

Each crystal gets one GW step from one LDA start in double precision, in complex64, and on the
stand-in for CuPy with TF32. The differences are in the diagonal of Σx + Σc.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
from measure import EXAMPLES
from steps import lda_start

from qsgw_dask.units import HARTREE

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from stand_in import stand_in_gpu

CASES = {"GaAs": {}, "Fe": {"moments": [2.0]}}
_WINDOW = 10 / HARTREE


def compare(name: str, points: int, folder: Path) -> None:
    meshes = {"kmesh": (points,) * 3, "density_kmesh": (2 * points,) * 3}
    start = lda_start(EXAMPLES / f"{name}.vasp", folder, **meshes, **CASES[name])

    def self_energy(device: str, precision: str) -> np.ndarray:
        with stand_in_gpu(tf32=True):
            return start.gw_step(start.having(device=device, precision=precision))[0]

    double_skn, fermi = self_energy("cpu", "double"), start.store.history[0]["fermi"]
    energy_skn = start.store.read(0, "energy")[..., : double_skn.shape[2]] - fermi
    computed_skn = double_skn != 0
    choices = {"within 10 eV": computed_skn & (np.abs(energy_skn) < _WINDOW), "all": computed_skn}
    for arithmetic, device in (("complex64", "cpu"), ("TF32", "gpu")):
        error_skn = 1000 * HARTREE * (self_energy(device, "mixed") - double_skn)
        for states, chosen_skn in choices.items():
            error = error_skn[chosen_skn]
            figures = error.mean(), np.sqrt(np.mean(error**2)), np.abs(error).max()
            line = f"{name:<8}{arithmetic:<11}{states:<13}{len(error):6}"
            print(line + "".join(f"{each:9.3f}" for each in figures), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=CASES)
    parser.add_argument("--kmesh", type=int, default=3, help="points along each axis")
    options = parser.parse_args()
    print(
        f"{'crystal':<8}{'products':<11}{'states':<13}{'count':>6}     mean      rms      max  meV"
    )
    for name in options.names:
        with tempfile.TemporaryDirectory() as folder:
            compare(name, options.kmesh, Path(folder))


if __name__ == "__main__":
    main()

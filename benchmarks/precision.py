"""How far mixed precision on a GPU moves the states, against double precision.

    python benchmarks/precision.py LiF Ne NaN3 CsClO4 GaAs Fe sums [--emulate] [--forced]

Each crystal takes its LDA start and one iteration. `run` is the error of the run as a user gets it,
and `trial` what the run's own trial of TF32 finds. `sums` are the products of Σ at the lengths of
forty atoms. Without a GPU, `--emulate` takes the tests' stand-in.
"""

import argparse
import sys
import tempfile
from contextlib import nullcontext
from pathlib import Path
from unittest.mock import patch

import numpy as np
from ase import Atoms
from ase.build import bulk
from ase.spacegroup import crystal
from steps import new_run, run_here

from qsgw_dask.device.backend import matmul, to_device, to_host
from qsgw_dask.parallel import gw
from qsgw_dask.products.weights import Weights
from qsgw_dask.selfenergy.correlation import correlation_block
from qsgw_dask.selfenergy.exchange import exchange_block
from qsgw_dask.units import HARTREE

_AZIDE = [(0, 0, 0), (0, 0, 0.5), (0, 0, 0.4232)], 166, [3.646, 3.646, 15.213, 90, 90, 120]
_PERCHLORATE = [(0, 0, 0), (0.5, 0.5, 0.5), (0.605, 0.605, 0.605)], 216, [7.98] * 3 + [90] * 3


def _molecular(symbols: list[str], sites: list, group: int, cell: list[float]) -> Atoms:
    return crystal(symbols, sites, spacegroup=group, cellpar=cell, primitive_cell=True)


# The structure, the points along each axis, and other settings. CsClO4 is in its cubic phase.
CRYSTALS = {
    "LiF": (bulk("LiF", "rocksalt", a=4.03), 3, {}),
    "Ne": (bulk("Ne", "fcc", a=4.43), 3, {}),
    "NaN3": (_molecular(["Na", "N", "N"], *_AZIDE), 2, {}),
    "CsClO4": (_molecular(["Cs", "Cl", "O"], *_PERCHLORATE), 2, {}),
    "GaAs": (bulk("GaAs", "zincblende", a=5.653), 3, {}),
    "Fe": (bulk("Fe", a=2.87), 4, {"moments": [2.0]}),
}
_WINDOW = 10 / HARTREE
_MEV = 1000 * HARTREE


def one_iteration(name: str, small: bool, precision: str) -> tuple[np.ndarray, float, float]:
    """The energies, the Fermi level, and the error that the trial of TF32 found."""
    structure, points, more = CRYSTALS[name]
    if small:
        points, more = 1, more | {"accuracy": "fast"}
    meshes = dict.fromkeys(("kmesh", "density_kmesh"), (points,) * 3)
    options = meshes | more | {"device": "gpu", "precision": precision}
    with tempfile.TemporaryDirectory() as folder:
        job, store = new_run(structure, Path(folder), **options)
        run_here(job, store, 1)
        trial = store.attributes().get("tensor_trial", 0.0)
        return store.read(1, "energy"), store.history[1]["fermi"], trial


def compare(name: str, small: bool, forced: bool) -> str:
    double_skn, fermi, _ = one_iteration(name, small, "double")

    def error(energy_skn: np.ndarray) -> float:
        return np.abs(energy_skn - double_skn)[np.abs(double_skn - fermi) < _WINDOW].max()

    usual_skn, _, trial = one_iteration(name, small, "mixed")
    line = f"run {_MEV * error(usual_skn):.2f} meV, trial {_MEV * trial:.2f}"
    if trial <= gw.LARGEST_ERROR:
        return line
    if not forced:
        return f"{line}; falls back"
    with patch.object(gw, "LARGEST_ERROR", np.inf):
        rounded_skn = one_iteration(name, small, "mixed")[0]
    return f"{line}; falls back from {_MEV * error(rounded_skn):.2f}"


def long_sums(bands: int = 8, others: int = 380, products: int = 7321, modes: int = 4304) -> str:
    """For a Σx of 40 eV and a Σc of 10 eV. Each sum that can be has terms of one sign."""
    random = np.random.default_rng(0)
    z_pi = random.standard_normal((bands * others, products), np.float32)
    modes_im = random.standard_normal((products, modes), np.float32)
    matrix_mm = np.eye(modes, dtype=np.float32) * random.random(modes, np.float32)
    n_x, t_x = np.indices((bands, others)).reshape(2, -1)
    weights = Weights(n_x, t_x, 0 * t_x, np.ones(len(t_x))).in_blocks([slice(0, others)], 1)

    def sigma_xn(dtype: type, tensor: bool) -> np.ndarray:
        given = z_pi, modes_im, matrix_mm[None], np.ones(others)
        z, functions, matrices, filled_t = (to_device(x.astype(dtype), "gpu") for x in given)
        z_ntm = matmul(z, functions, tensor=tensor).reshape(bands, others, modes)
        exchange_nn = exchange_block(z.reshape(bands, others, products), filled_t)
        correlation_nn = correlation_block(z_ntm, matrices, *weights.like(z), tensor)
        return np.array([to_host(each).diagonal() for each in (exchange_nn, correlation_nn)])

    error_x = np.abs(sigma_xn(np.float32, True) / sigma_xn(np.float64, False) - 1).max(axis=1)
    return f"Σx {40e3 * error_x[0]:.2f} meV, Σc {10e3 * error_x[1]:.2f} meV"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="+", choices=[*CRYSTALS, "sums"])
    parser.add_argument("--emulate", action="store_true", help="use the stand-in for a GPU")
    parser.add_argument("--forced", action="store_true", help="TF32 even after a failed trial")
    parser.add_argument("--small", action="store_true", help="a rehearsal, at Γ alone")
    options = parser.parse_args()
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from stand_in import stand_in_gpu

    for name in options.names:
        with stand_in_gpu() if options.emulate else nullcontext():
            line = long_sums() if name == "sums" else compare(name, options.small, options.forced)
        print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()

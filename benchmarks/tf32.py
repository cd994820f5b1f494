"""The error that TF32 makes in Σ, found without a GPU by rounding the factors of its products.

    python benchmarks/tf32.py GaAs Fe [--kmesh 3]

Each crystal gets one GW step from one LDA start in double precision, in complex64, and on the
stand-in for CuPy with TF32. The differences are in the diagonal of Σx + Σc.
"""

import argparse
import shutil
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from qsgw_dask.selfenergy.static import TERMS
from qsgw_dask.store.run_store import RunStore
from qsgw_dask.units import HARTREE
from qsgw_dask.workflow.cycle import cycle
from qsgw_dask.workflow.inputs import load_input
from qsgw_dask.workflow.planner import plan_blocks
from qsgw_dask.workflow.problem import Problem, make_problem
from qsgw_dask.workflow.restore import description
from qsgw_dask.workflow.runner import Runner
from qsgw_dask.workflow.stages import Stages

ROOT = Path(__file__).parents[1]
sys.path.append(str(ROOT / "tests"))
from stand_in import stand_in_gpu  # noqa: E402

CASES = {"GaAs": {}, "Fe": {"moments": [2.0]}}
_WINDOW = 10 / HARTREE


def stages_of(problem: Problem, store: RunStore) -> Stages:
    return Stages(Runner(None), problem, plan_blocks(problem, 1, 8e9), store)


def self_energy(problem: Problem, start: RunStore, device: str, precision: str) -> np.ndarray:
    """Σx + Σc as [spin, k, n], and zero for the states that have none."""
    settings = replace(problem.settings, device=device, precision=precision)
    store = RunStore(shutil.copytree(start.path, start.path.with_name(f"{device}-{precision}")))
    stages, density = (
        stages_of(replace(problem, settings=settings), store),
        store.read(0, "density"),
    )
    with stand_in_gpu(tf32=True):
        bands = stages.states(density, None)
        step, modes = stages.step(bands, 0), stages.product_bases(bands)
        update = stages.self_energy(step, stages.screening(step, modes), density)
    return sum(update.diagonal_xskn[TERMS.index(name)] for name in ("sigma_x", "sigma_c"))


def compare(name: str, points: int, folder: Path) -> None:
    meshes = {"kmesh": (points,) * 3, "density_kmesh": (2 * points,) * 3}
    crystal, settings, _ = load_input(ROOT / "examples" / f"{name}.vasp", meshes | CASES[name])
    problem, start = make_problem(crystal, settings), RunStore(folder / "start")
    start.path.mkdir()
    start.create(description(problem))
    [summary] = cycle(stages_of(problem, start), 0)
    double_skn = self_energy(problem, start, "cpu", "double")
    energy_skn = start.read(0, "energy")[..., : double_skn.shape[2]] - summary["fermi"]
    computed_skn = double_skn != 0
    choices = {"within 10 eV": computed_skn & (np.abs(energy_skn) < _WINDOW), "all": computed_skn}
    for arithmetic, device in (("complex64", "cpu"), ("TF32", "gpu")):
        error_skn = 1000 * HARTREE * (self_energy(problem, start, device, "mixed") - double_skn)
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

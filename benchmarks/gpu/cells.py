"""One timed `qsgw run` of InAs or of an (InAs)n(GaSb)n, on the GPU or on all of the host's cores.

    cells.py ATOMS cpu|gpu FOLDER [--small]

Its stages and iterations go to standard error as it runs, and one line to standard output.
"""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

from qsgw_dask.dft.sizes import Sizes
from qsgw_dask.io.store.restore import stored_problem
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.parallel.planning.costs import operation_counts
from qsgw_dask.units import HARTREE

EXAMPLES = Path(__file__).resolve().parents[2] / "examples"
# The structure, its mesh, and the iterations on a GPU, where None is to convergence.
CELLS = {
    "2": ("InAs.vasp", "4 4 4", 1),
    "8": ("InAs2GaSb2.vasp", "4 4 1", None),
    "16": ("cluster/InAs4GaSb4.vasp", "4 4 1", 1),
    "40": ("cluster/InAs10GaSb10.vasp", "4 4 1", 1),
}
_RECORD = "history", "sizes", "tensor_trial", "tensor_cores"
_SMALL = "--kmesh 1 1 1 --density-kmesh 1 1 1 --accuracy fast --iterations 1"


def shares(store: RunStore, rates: dict[str, float]) -> str:
    """Of the last full step: its counted operations a second, and that as a share of the GEMM rate.
    Each product counts against the rate of its own precision."""
    attributes = store.attributes()
    seconds = [each for each in store.history if not each["draft"]][-1]["seconds"]
    counts = operation_counts(stored_problem(store), Sizes(**attributes["sizes"]))
    fast, exchange = rates["TF32" if attributes["tensor_cores"] else "single"], counts["exchange"]
    work = {
        "screening": [(fast, counts["screening"]), (rates["double"], counts["inversions"])],
        "self_energy": [(fast, counts["self_energy"] - exchange), (rates["single"], exchange)],
    }
    return ", ".join(
        f"{name} {seconds[stage]:.1f} s at {sum(x for _, x in parts) / seconds[stage] / 1e12:.3g}"
        f" TFLOP/s ({sum(x / rate for rate, x in parts) / seconds[stage]:.0%} of GEMM)"
        for name, (stage, parts) in zip("WΣ", work.items(), strict=True)
    )


def main(atoms: str, device: str, folder: str, small: str = "") -> None:
    (file, mesh, iterations), store = CELLS[atoms], RunStore(Path(folder, "run.zarr"))
    iterations = 1 if device == "cpu" else iterations
    options = f"--kmesh {mesh}" + f" --iterations {iterations}" * bool(iterations)
    command = [sys.executable, "-m", "qsgw_dask", "run", EXAMPLES / file, "--device", device]
    shutil.rmtree(store.path, ignore_errors=True)
    start = time.perf_counter()
    arguments = "-o", store.path, *(_SMALL if small else options).split()
    if status := subprocess.call([*command, *arguments], stdout=sys.stderr):
        sys.exit(status)
    whole, history = time.perf_counter() - start, store.history
    print(json.dumps({name: store.attributes().get(name) for name in _RECORD}), file=sys.stderr)

    first, *later = (sum(each["seconds"].values()) for each in history)
    once = history[1]["seconds"]["coulomb"]
    edges = history[-1]["seconds"]["edges"]
    each = (sum(later) - once - edges) / len(later)
    line = (
        f"{whole:.0f} s in all: start {first:.1f}, bases of v and W {once:.1f},"
        f" {len(later)} × {each:.1f} an iteration, edges {edges:.1f};"
        f" first gap {HARTREE * history[1]['gap']:.4f} eV"
    )
    if history[-1]["converged"]:
        line += f", converged {HARTREE * history[-1]['gap']:.4f}"
    if device == "gpu" and (rates := Path(folder, "rates.json")).exists():
        line += "; " + shares(store, json.loads(rates.read_text()))
    print(line)


if __name__ == "__main__":
    main(*sys.argv[1:])

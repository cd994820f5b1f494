"""How time and memory grow with the mesh and with the atoms, beside the paper's table of costs.

    python benchmarks/growth.py mesh atoms

Each line is the LDA start and one iteration. The costs, like the times beside them, are relative
to the first line of their table: n_IBZ n_BZ times the table's terms for a GW step, and its arrays.
"""

import argparse
import tempfile
from pathlib import Path

from measure import EXAMPLES, TimedRun, compile_kernels, superlattice, timed_run

from qsgw_dask.dft.sizes import Sizes
from qsgw_dask.io.store.restore import stored_problem
from qsgw_dask.io.store.run_store import RunStore


def paper_costs(timed: TimedRun) -> tuple[float, float]:
    """Operations of a GW step, and the elements of Z, of W and of the states of the mesh."""
    store = RunStore(timed.run.path)
    problem, sizes = stored_problem(store), Sizes(**store.attributes()["sizes"])
    low, bands, products = sizes.quasiparticles, sizes.bands, sizes.products
    pairs = low * bands + sizes.occupied * (bands - sizes.occupied)
    imaginary = problem.cell.cutoffs.imaginary_points
    per_pair = pairs * products * (bands + products) + low * bands * products**2 * imaginary
    per_q = len(problem.mesh) * per_pair + sizes.frequencies * products**3
    arrays = low * bands * products + sizes.frequencies * products**2
    return problem.irreducible * per_q, arrays + len(problem.mesh) * bands**2


def table(title: str, cases: dict[str, list[object]], folder: Path) -> None:
    heads = "whole (s)  GW step (s)  relative  paper's cost  memory (GB)  relative  arrays"
    print(f"\n{title:<9}{heads}")
    first = None
    for label, arguments in cases.items():
        timed = timed_run(folder / f"{title}{label}.zarr", *arguments, "--iterations", 1)
        step, (cost, arrays) = timed.stage_seconds("screening", "self_energy"), paper_costs(timed)
        first = first or (step, cost, timed.peak, arrays)
        print(
            f"{label:<8}{timed.seconds:10.1f}{step:13.1f}{step / first[0]:10.1f}"
            f"{cost / first[1]:14.1f}{timed.peak / 1e9:13.2f}{timed.peak / first[2]:10.1f}"
            f"{arrays / first[3]:8.1f}  {timed.planned()}",
            flush=True,
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tables", nargs="+", choices=["mesh", "atoms"])
    tables = parser.parse_args().tables
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        compile_kernels(folder)
        if "mesh" in tables:
            silicon = EXAMPLES / "Si.cif", "--density-kmesh", 8, 8, 8, "--kmesh"
            table("mesh", {f"{n}³": [*silicon, n, n, n] for n in (4, 6, 8)}, folder)
        if "atoms" in tables:
            meshes = "--kmesh", 1, 1, 1, "--density-kmesh"
            cases = {"2": [EXAMPLES / "InAs.vasp", *meshes, 4, 4, 4]}
            for n in (1, 2, 4):
                superlattice(n).write(folder / f"{n}.vasp")
                cases[f"{4 * n}"] = [folder / f"{n}.vasp", *meshes, 3, 3, 1]
            table("atoms", cases, folder)


if __name__ == "__main__":
    main()

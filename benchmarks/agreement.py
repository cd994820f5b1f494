"""How far a run is from another code's results, for states within 3 eV of the band edges.

    python benchmarks/agreement.py RUN.zarr tests/data/Si-444.json [more tables]

The run must have the lattice vectors of the crystal in examples/, in any orientation.
"""

import json
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.optimize import linear_sum_assignment

import qsgw_dask
from qsgw_dask.io.store.restore import stored_problem
from qsgw_dask.io.store.run_store import RunStore

TERMS = ("sigma_x", "sigma_core", "sigma_c", "vxc")
# No valence band of a metal here starts this far below the Fermi level, and every semicore does.
_VALENCE_DEPTH = 13.0


@dataclass(frozen=True)
class Agreement:
    """Ours less the table's, in eV, for each state: the start's energies, and each term it has."""

    energy: np.ndarray
    terms: dict[str, np.ndarray]

    @property
    def correction(self) -> np.ndarray:
        """Of Σ − Vxc, less the common shift that leaves the smallest largest difference."""
        total = sum(self.terms[name] for name in TERMS[:3]) - self.terms["vxc"]
        return total - (total.max() + total.min()) / 2


def agreement(run: qsgw_dask.Run, table: dict, window: float = 3.0) -> Agreement:
    start = run.dataset.isel(iteration=0)
    mesh = stored_problem(RunStore(run.path)).mesh
    energy_skn, fermi, gap = start.energy.values, start.fermi_energy.item(), start.gap.item()
    at_gamma = energy_skn[0, 0]
    zero = fermi if table["zero"] == "vbm" else at_gamma[at_gamma > fermi - _VALENCE_DEPTH][0]
    names = [name for name in TERMS if name in table["columns"]]
    groups: dict[tuple[int, int], list[list[float]]] = {}
    for spin, kpoint, *values in table["states"]:
        if -window < values[0] + zero - fermi < gap + window:
            groups.setdefault((spin, int(mesh.index(np.array(kpoint)))), []).append(values)

    differences = []
    for (spin, point), theirs in groups.items():
        k = mesh.parent_j[point]
        ours = np.array([energy_skn[spin, k] - zero, *(start[n].values[spin, k] for n in names)]).T
        each = ours[np.isfinite(ours).all(axis=1)] - np.array(theirs)[:, None]
        # Close levels may come in the other order; Vxc tells which is which.
        cost = np.abs(each[..., 0]) + 0.02 * np.abs(each[..., -1])
        differences.extend(each[linear_sum_assignment(cost)])
    energy, *terms = np.transpose(differences)
    return Agreement(energy, dict(zip(names, terms, strict=True)))


def main() -> None:
    run = qsgw_dask.open_run(sys.argv[1])
    print(
        "ours: gaps", run.dataset.gap.values.round(3), "moments", run.dataset.moment.values.round(3)
    )
    for path in map(Path, sys.argv[2:]):
        table = json.loads(path.read_text(encoding="utf-8"))
        found = agreement(run, table)
        line = f"{path.stem}: {len(found.energy)} states, energy {np.abs(found.energy).max():.3f}"
        if found.terms:
            line += f", Σ − Vxc {np.abs(found.correction).max():.3f}"
        print(f"{line}; gaps {table['gaps']} moments {table['moments']}")


if __name__ == "__main__":
    main()

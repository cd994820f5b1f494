"""Converged runs that stay in a folder, and the tables that are printed from them."""

import runpy
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ase import Atoms
from measure import EXAMPLES

import qsgw_dask

DATA = EXAMPLES.parent / "tests" / "data"
martensite = runpy.run_path(str(EXAMPLES / "ni2mnga.py"))["martensite"]


@dataclass(frozen=True)
class Folder:
    path: Path
    workers: int | None = None

    def run(self, name: str, atoms: Atoms, **settings: Any) -> qsgw_dask.Run:
        """Start it, resume it, or only open it."""
        run = qsgw_dask.run(atoms, self.path / f"{name}.zarr", workers=self.workers, **settings)
        if not run.converged and "iterations" not in settings:
            raise qsgw_dask.CalculationError(f"{run.path} has not converged")
        return run


def edge_gap(run: qsgw_dask.Run, **hamiltonian: Any) -> float:
    return run.band_edges(**hamiltonian).gap.item()


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_head(*cells: str) -> None:
    print()
    print_row(*cells)
    print_row(*["---"] * len(cells))

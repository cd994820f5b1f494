"""Tiny runs that the tests of results share. Each is made once, on first use."""

import tempfile
from functools import cache
from pathlib import Path

from ase.build import bulk
from workflow_runs import client_in_process

import qsgw_dask

_FOLDER = tempfile.TemporaryDirectory(prefix="qsgw-results-")


def tiny_run(name, atoms, iterations=0, kmesh=(2, 2, 2), density_kmesh=(4, 4, 4), **settings):
    with client_in_process() as client:
        return qsgw_dask.run(
            atoms,
            Path(_FOLDER.name) / f"{name}.zarr",
            client=client,
            kmesh=kmesh,
            density_kmesh=density_kmesh,
            accuracy="fast",
            iterations=iterations,
            **settings,
        )


@cache
def silicon(mesh=2):
    """One update at half strength, in lattice vectors that are not the standard ones."""
    atoms = bulk("Si", a=5.431)
    a, b, c = atoms.cell
    atoms.set_cell([a, b, c + a])
    return tiny_run(f"Si-{mesh}", atoms, iterations=1, kmesh=(mesh,) * 3, fraction=0.5)


@cache
def gallium_arsenide():
    return tiny_run("GaAs", bulk("GaAs", "zincblende", a=5.653))


@cache
def iron():
    return tiny_run("Fe", bulk("Fe", a=2.87), density_kmesh=(5, 5, 5), moments=[2.2])

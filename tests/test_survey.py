"""The survey of benchmarks/: it goes on past a bad file, and its sign of a ghost can appear."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from ase.build import bulk
from survey import core_overlap

from qsgw_dask.crystal.symmetry import space_group
from qsgw_dask.dft.basis import make_basis
from qsgw_dask.dft.cell import make_cell
from qsgw_dask.dft.density import starting_density
from qsgw_dask.dft.model import make_model
from qsgw_dask.io.inputs import load_input
from qsgw_dask.settings.cutoffs import Cutoffs


def test_a_shallow_shell_in_the_core_gives_a_ghost_and_the_rule_avoids_it():
    crystal = load_input(bulk("ZnO", "zincblende", a=4.6), {})[0]
    parts = crystal, Cutoffs(), "lda", space_group(crystal)
    cell = make_cell(*parts)
    cores = cell.division.cores | {30: [*cell.division.cores[30], "3d"]}

    def largest(cell):
        model = make_model(cell, starting_density(cell))
        basis = make_basis(model, np.zeros(3))
        return core_overlap(model, basis.waves)[basis.energy_b < model.fermi + 1].max()

    assert largest(cell) < 0.01
    assert largest(make_cell(*parts, replace(cell.division, cores=cores))) > 0.5


@pytest.mark.slow
def test_survey_reports_every_file_of_a_folder(tmp_path):
    (folder := tmp_path / "crystals").mkdir()
    bulk("LiI", "rocksalt", a=6.0).write(folder / "LiI.cif")
    (folder / "README").write_text("not a crystal")
    script = Path(__file__).parents[1] / "benchmarks/survey.py"
    command = [sys.executable, script, folder, "-o", tmp_path / "runs", "--qsgw"]
    done = subprocess.run(command, capture_output=True, text=True)
    first, second, total = done.stdout.splitlines()
    lda, qsgw = (float(first.split(word)[1].split()[0]) for word in ("LDA gap", "QSGW"))
    assert qsgw > lda + 1
    assert "refused" in second and total.startswith("1 of 2") and done.returncode == 1

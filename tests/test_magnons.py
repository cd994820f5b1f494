"""Spin waves, against models whose symmetry and poles are known, and against another code."""

import csv
import json

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import expit
from test_results_runs import iron, silicon
from validation.magnons import on_bands_of_ecalj
from validation.runs import DATA
from workflow_runs import qsgw, refusal

from qsgw_dask.analysis.datasets import magnons
from qsgw_dask.analysis.wannier.hopping import Hopping
from qsgw_dask.analysis.wannier.magnons import Magnet, goldstone, spin_waves
from qsgw_dask.crystal.mesh import mesh_steps
from qsgw_dask.units import HARTREE

SHAPE, TEMPERATURE = (8, 6, 4), 0.002
CELLS_RX = np.concatenate([np.zeros((1, 3), int), np.eye(3, dtype=int), -np.eye(3, dtype=int)])


def hartree_fock(bond_xww, tensor_wwww, atom_w, level, start_w):
    """A model whose spins are split by the exchange of this tensor alone. It has the symmetry under
    rotations of all spins, so its mode at q = 0 has no energy."""
    count, field_sww = len(atom_w), np.array([-np.diag(start_w), np.diag(start_w)]) + 0j
    for _ in range(400):
        bonds = [*bond_xww, *bond_xww.conj().swapaxes(1, 2)]
        hopping_s = [
            Hopping(CELLS_RX, np.array([x + level * np.eye(count), *bonds])) for x in field_sww
        ]
        energy_sjn, states_sjwn = np.linalg.eigh([x.on_mesh(SHAPE, np.zeros(3)) for x in hopping_s])
        full_sjwn = states_sjwn * expit(-energy_sjn / TEMPERATURE)[:, :, None]
        density_sww = (full_sjwn @ states_sjwn.conj().swapaxes(2, 3)).mean(axis=1)
        moment_ww = density_sww[0] - density_sww[1]
        field_ww = np.einsum("acbd,cd->ab", tensor_wwww, moment_ww) / 2
        field_sww = (field_sww + np.array([-field_ww, field_ww])) / 2
    assert np.abs(moment_ww).max() > 0.2
    return Magnet(hopping_s, SHAPE, TEMPERATURE, np.arange(count), np.array(atom_w))


def test_three_orbitals_without_inversion_have_no_goldstone_error():
    random = np.random.default_rng(2)
    bond_xww, density_xww = (
        0.015 * random.normal(size=(3, 3, 3)),
        0.04 * random.normal(size=(4, 3, 3)),
    )
    density_xww = np.concatenate([[0.35 * np.eye(3)], density_xww + density_xww.swapaxes(1, 2)])
    tensor_wwww = np.einsum("xab,xcd->abcd", density_xww, density_xww)
    magnet = hartree_fock(bond_xww, tensor_wwww, [0] * 3, 0.03, [0.05] * 3)
    holes = magnet.bands(0, np.zeros(3))
    exact, weak = (goldstone(magnet, holes, x * tensor_wwww) for x in (1, 0.9))
    assert exact.scale == pytest.approx(1, abs=1e-4) and abs(exact.error) < 2e-5
    assert weak.scale == pytest.approx(1 / 0.9, abs=1e-4) and weak.error > 5e-3


def test_one_band_has_the_pole_of_a_direct_sum():
    magnet = hartree_fock(np.full((3, 1, 1), -0.01), np.full((1,) * 4, 0.5), [0], 0.1, [0.1])
    holes, qpoint = magnet.bands(0, np.zeros(3)), np.array([0.23, 0.1, 0.0])
    up, down = (each.matrix_rww[0, 0, 0].real for each in magnet.hopping_s)
    kpoints_jx = mesh_steps(SHAPE) / SHAPE
    hole_j, electron_j = (
        -0.02 * np.cos(2 * np.pi * (kpoints_jx + x)).sum(axis=1) for x in (0, qpoint)
    )
    assert up + hole_j.max() < 0 < down + hole_j.min()
    transition_j = down + electron_j - up - hole_j
    exact = brentq(lambda x: 0.5 * np.mean(1 / (transition_j - x)) - 1, -0.1, 0.1)
    energy_w = np.linspace(-0.01, 0.01, 2001)
    mended = goldstone(magnet, holes, np.full((1,) * 4, 0.5))
    lowest, spectrum_w = spin_waves(magnet, holes, mended, qpoint, energy_w + 1e-4j)
    # A full band with no hopping left for its electrons gains from turning spins.
    assert exact < -5e-4
    assert [lowest, energy_w[spectrum_w.argmax()]] == pytest.approx([exact] * 2, rel=0.03)
    assert np.trapezoid(spectrum_w, energy_w) == pytest.approx(1, abs=0.03)


def test_antiferromagnet_has_no_goldstone_error_and_a_linear_dispersion():
    bond_xww = np.zeros((3, 2, 2))
    bond_xww[0, 0, 1] = bond_xww[1, 1, 0] = bond_xww[2, 0, 1] = -0.02
    tensor_wwww = np.zeros((2,) * 4)
    tensor_wwww[0, 0, 0, 0] = tensor_wwww[1, 1, 1, 1] = 0.2
    magnet = hartree_fock(bond_xww, tensor_wwww, [0, 1], 0, [0.1, -0.1])
    mended = goldstone(magnet, holes := magnet.bands(0, np.zeros(3)), tensor_wwww)
    assert mended.scale == pytest.approx(1, abs=1e-4)
    points_w = (energy_w := np.linspace(1e-4, 0.02, 2000)) + 1e-5j
    (first, peaked_w), (second, _) = (
        spin_waves(magnet, holes, mended, np.array([q, 0, 0]), points_w) for q in (0.04, 0.08)
    )
    assert second == pytest.approx(2 * first, rel=0.03)
    assert first == pytest.approx(energy_w[peaked_w.argmax()], rel=0.03)


def test_nickel_has_the_peaks_of_ecalj_from_the_same_wannier_functions():
    """On our default mesh, which is within 3% of 72³ at half the broadening. Its mesh is 24³."""
    table = np.load(DATA / "Ni-magnons-default.npz")
    _, peak_q = on_bands_of_ecalj(table, table["q"])
    assert 1000 * HARTREE * peak_q == pytest.approx(table["peaks"], rel=0.1)


def test_stiffness_leaves_out_what_follows_a_mode_above_the_broadening():
    exact = 0.9 * magnons.TEMPERATURE / magnons.FITTED_Q[2] ** 2
    energy_q = exact * magnons.FITTED_Q**2 * [1, 1, 1, 1.5, 0.1, 2, 2]
    assert magnons.stiffness(energy_q) == pytest.approx(exact)
    assert magnons.stiffness(100 * energy_q) == pytest.approx(100 * exact)


def test_a_crystal_without_moments_is_refused(capsys):
    assert "need a magnet" in refusal(capsys, "magnons", silicon().path, "--json")


@pytest.mark.slow
def test_command_gives_json_and_a_table(tmp_path, capsys):
    options = "--path", "G", "N", "--points", 4, "--kmesh", 16, 16, 16, "--w-kmesh", *"333"
    assert qsgw("magnons", iron().path, *options, "--json", "-o", tmp_path / "a.csv") == 0
    found = json.loads(capsys.readouterr().out)
    assert 100 < found["stiffness"] < 400 and abs(found["goldstone_error"]) < 1000
    energy_q = [
        float(x["energy"]) for x in csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    ]
    assert energy_q == pytest.approx(found["dispersion"]) and abs(energy_q[0]) < 5 < energy_q[1]

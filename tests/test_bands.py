"""Bands along a path, their edges and their masses."""

import numpy as np
import pytest
from ase.build import bulk
from test_results_runs import gallium_arsenide, iron, silicon

import qsgw_dask
from qsgw_dask import InputError
from qsgw_dask.analysis.edges import band_minimum
from qsgw_dask.analysis.masses import curvatures, with_fixed_apws
from qsgw_dask.crystal.lattice import points_within
from qsgw_dask.crystal.mesh import reduce_mesh
from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.crystal.symmetry import space_group
from qsgw_dask.units import BOHR, HARTREE


def reciprocal(run):
    """In 1/Å."""
    return run._band_structure(0, False, None).zone.reciprocal / BOHR


@pytest.mark.parametrize("make", [silicon, iron])
def test_bands_at_mesh_points_are_the_stored_energies(make):
    stored = make().dataset.isel(band=slice(12))
    bands = make().bands(stored.kpoint.values, points=0).isel(band=slice(12))
    assert np.allclose(bands.energy + bands.energy_zero, stored.energy[-1], 0, 1e-5)
    assert np.allclose(bands.start_energy + bands.start_energy_zero, stored.energy[0], 0, 1e-5)
    assert bands.energy_zero == pytest.approx(stored.fermi_energy[-1].item(), abs=1e-4)


def test_degeneracies_hold_along_the_whole_standard_path():
    bands = silicon().bands(points=40, orbitals=None)
    labels, energy_kn = bands.label.values, bands.energy.values[0]
    assert " ".join(labels[labels != ""]) == "Γ X U K Γ L W X"
    at = np.flatnonzero(labels != "")
    split_kn = np.diff(energy_kn[:, :4])
    assert np.abs(energy_kn - bands.start_energy.values[0]).max() > 0.1
    assert split_kn[at[0] : at[1] + 1, 2].max() < 1e-5  # Δ5
    assert split_kn[at[4] : at[5] + 1, 2].max() < 1e-5  # Λ3
    assert split_kn[at[6] :, ::2].max() < 1e-5  # the glide plane pairs all bands from W to X
    assert np.allclose(energy_kn[at[2], :8], energy_kn[at[3], :8], 0, 1e-5)  # U is K
    assert split_kn[at[3] + 1, 2] > 0.1


def test_labels_refer_to_the_users_cell():
    bands = silicon().bands("L g X | A=1/4,0,0 0,0,0", points=0, orbitals=None)
    assert bands.label.values.tolist() == ["L", "Γ", "X", "A", "Γ"]
    length_k = np.linalg.norm(bands.kpoint.values @ reciprocal(silicon()), axis=1)
    assert length_k[:3] == pytest.approx(2 * np.pi / 5.431 * np.array([0.75**0.5, 0, 1]))
    assert np.diff(bands.distance) == pytest.approx([length_k[0], length_k[2], 0, length_k[3]])


def test_weights_tell_atoms_and_orbitals():
    bands = gallium_arsenide().bands("G", orbitals="lm").isel(spin=0, k=0)
    weight = bands.weight.swap_dims(atom="element")
    top = weight.isel(band=abs(bands.energy.values) < 1e-4)
    assert len(top) == 3
    # Each state of the triplet has a third of its p weight along each axis.
    p = top.sel(element="As", orbital=["px", "py", "pz"])
    assert np.ptp(p.values) < 1e-8 and p[0].sum() > 0.4
    assert weight[0].sel(element="Ga").isel(orbital=slice(4, 9)).sum() > 0.9
    assert weight.sum(("element", "orbital")).max() < 1


def test_conduction_minimum_of_silicon_lies_off_the_mesh():
    edges = silicon().band_edges()
    x_point = silicon().bands("X", orbitals=None).kpoint.values[0]
    t = np.linspace(0.6, 1, 21)
    scan_k = silicon().bands(np.outer(t, x_point), points=0, orbitals=None).energy[0, :, 4].values
    assert edges.gap == pytest.approx(scan_k.min(), abs=3e-3)
    assert edges.gap < silicon().gap - 0.02 and not edges.direct
    place, segment = edges.label.values[1].split()
    assert (edges.label.values[0], segment) == ("Γ", "Γ→X")
    assert float(place) == pytest.approx(t[scan_k.argmin()], abs=0.03)


def test_search_finds_a_narrow_valley_that_the_mesh_rates_second():
    crystal = Crystal(np.diag([5.0, 6, 7]), np.zeros((1, 3)), np.array([14]), np.zeros(1))
    mesh, deepest = reduce_mesh((6, 6, 6), space_group(crystal)), np.array([0.39, 0.3, 0.37])

    def band(kpoint):
        folded = np.abs(kpoint - np.rint(kpoint))
        return min(folded @ folded, 2 * np.sum((folded - deepest) ** 2) - 0.005)

    band.smooth_near = lambda *_: band
    energy_k = np.array([band(each) for each in mesh.kpoints_kx])
    assert energy_k.argmin() == 0
    energy, kpoint = band_minimum(band, mesh.kpoints_kx, energy_k, mesh, crystal.reciprocal)
    assert energy == pytest.approx(-0.005, abs=2e-5)
    assert np.abs(kpoint - np.rint(kpoint)) == pytest.approx(deepest, abs=3e-3)


def test_a_shell_of_apws_that_enters_beside_gamma_does_not_move_the_edge(tmp_path):
    meshes = {"kmesh": (2, 2, 2), "density_kmesh": (3, 3, 3)}
    diamond = bulk("C", a=3.567)
    run = qsgw_dask.run(diamond, tmp_path / "C.zarr", accuracy="fast", iterations=0, **meshes)
    at_gamma, beside = run.bands([[0, 0, 0], [0.001] * 3], points=0).energy.values[0, :, 3]
    assert beside > at_gamma + 0.002
    assert run.band_edges().label.values[0] == "Γ"
    masses = run.effective_masses(directions=np.eye(3))
    hole_nd = masses.mass.values[masses.band.values < 4]
    assert len(hole_nd) == 3 and (hole_nd < 0).all()
    assert hole_nd == pytest.approx(hole_nd[:, ::-1], rel=1e-3)


@pytest.mark.slow
def test_masses_of_silicon_agree_with_a_wide_parabola():
    run = silicon(3)  # between the points of 2×2×2, ΔVxc is too rough for a curvature
    masses = run.effective_masses(directions=[[0, 0, 1], [1, 0, 0], [1, 1, 1]])
    assert masses.band.values.tolist() == [1, 2, 3, 4]
    valley, steps = masses.isel(state=-1), np.linspace(-0.05, 0.05, 7)
    for axis, mass in ((2, valley.mass[0]), (0, valley.mass[1])):
        line_kx = valley.kpoint.values + np.outer(steps, np.linalg.inv(reciprocal(run))[axis])
        energy_k = run.bands(line_kx, points=0, orbitals=None).energy[0, :, 4] / HARTREE
        assert mass == pytest.approx(0.5 / np.polyfit(steps * BOHR, energy_k, 2)[0], rel=0.08)
    # Measured by cyclotron resonance: 0.92 and 0.19.
    assert valley.mass[:2].values == pytest.approx([0.92, 0.19], rel=0.15)
    inverse_nd = 1 / masses.mass.values
    assert inverse_nd[3, 2] == pytest.approx((inverse_nd[3, 0] + 2 * inverse_nd[3, 1]) / 3, 2e-3)
    # The holes are warped, but the trace of their k·p matrix is isotropic.
    assert inverse_nd[2, 0] < 2 * inverse_nd[2, 2] < 0
    assert inverse_nd[:3, 0].sum() == pytest.approx(inverse_nd[:3, 2].sum(), rel=2e-3)
    assert inverse_nd[1] == pytest.approx(inverse_nd[2], rel=1e-4)  # Δ5 and Λ3


def test_masses_of_a_multiplet_do_not_depend_on_the_step(monkeypatch):
    usual = silicon().effective_masses("G", bands=[1, 2, 3]).mass
    monkeypatch.setattr("qsgw_dask.analysis.masses._LONGEST_STEP", 5e-4)
    short = silicon().effective_masses("G", bands=[1, 2, 3]).mass
    assert short.values == pytest.approx(usual.values, rel=2e-3)


def test_branches_of_a_crossing_keep_their_own_curvature():
    assert curvatures(lambda t: np.sort([t + 3 * t**2, -t + t**2]), 1e-3) == pytest.approx([2, 6])


def test_no_apw_enters_within_the_steps_of_a_mass():
    model = silicon()._band_structure(0, False, None).model
    vectors = model.cell.crystal.reciprocal
    direction = np.array([0.6, 0.48, 0.64]) @ np.linalg.inv(vectors)
    on_the_edge = model.cell.apw_cutoff * direction

    def counts(cutoff):
        steps = np.linspace(-0.008, 0.008, 5)
        return {len(points_within(vectors, cutoff, on_the_edge + t * direction)) for t in steps}

    assert len(counts(model.cell.apw_cutoff)) > 1
    assert len(counts(with_fixed_apws(model, on_the_edge).cell.apw_cutoff)) == 1


def test_a_metal_has_no_edges_but_masses_at_a_point():
    edges = iron().band_edges()
    assert edges.gap == 0 and edges.kpoint.isnull().all()
    with pytest.raises(InputError, match="give a kpoint"):
        iron().effective_masses()
    bottom = int(np.argmax(iron().bands("G").energy.values[0, 0] > -15))
    masses = iron().effective_masses("G", bands=bottom, directions=[1, 0, 0])
    assert masses.spin.values.tolist() == [0, 1]
    assert np.all((masses.mass > 0.6) & (masses.mass < 1.3))

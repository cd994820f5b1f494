"""The density of states, its projections, and the moments."""

import numpy as np
import pytest
from fields import sphere_integrals
from test_results_runs import gallium_arsenide, iron, silicon

from qsgw_dask.analysis.dos import states_in_bins
from qsgw_dask.analysis.projections import ORBITALS, make_projector
from qsgw_dask.atoms.harmonics import harmonics
from qsgw_dask.crystal.mesh import mesh_steps, reduce_mesh
from qsgw_dask.crystal.structure import Crystal
from qsgw_dask.crystal.symmetry import space_group
from qsgw_dask.crystal.tetrahedra import tetrahedra
from qsgw_dask.dft.basis import make_basis
from qsgw_dask.dft.cell import make_cell
from qsgw_dask.dft.density import starting_density
from qsgw_dask.dft.model import make_model
from qsgw_dask.io.store.iterations import read_density
from qsgw_dask.settings.cutoffs import PRESETS


def occupied(values):
    return values.sel(energy=slice(None, 0)).sum("energy") * np.diff(values.energy)[0]


@pytest.mark.parametrize("spin_orbit", [False, True])
@pytest.mark.parametrize("make", [gallium_arsenide, iron])
def test_dos_integrates_to_the_electron_count(make, spin_orbit):
    dos = make().dos(kmesh=(4, 4, 4), step=0.1, spin_orbit=spin_orbit)
    assert dos.electrons.item() in ((18, 28) if make is gallium_arsenide else (8, 14, 16))
    assert occupied(dos.total).sum() == pytest.approx(dos.electrons.item(), abs=1e-4)
    assert dos.integrated.interp(energy=0).sum() == pytest.approx(dos.electrons.item(), abs=0.05)
    assert dos.sizes["spin"] == (2 if make is iron else 1)
    assert dos.projected.min() > -1e-12
    assert np.all(dos.projected.sum(("atom", "orbital")) <= dos.total + 1e-12)


def test_free_electrons_have_a_square_root():
    crystal = Crystal(2 * np.pi * np.eye(3), np.zeros((1, 3)), np.array([11]), np.zeros(1))
    mesh = reduce_mesh((24, 24, 24), space_group(crystal))
    energy_kn = np.sum((mesh.kpoints_kx - np.rint(mesh.kpoints_kx)) ** 2, axis=1)[:, None]
    edges_e, division = np.linspace(0.1, 0.24, 15), tetrahedra(crystal.reciprocal, mesh.shape)
    count_e = states_in_bins(energy_kn, np.ones((len(energy_kn), 1, 1)), edges_e, mesh, division)
    assert count_e[:, 0] == pytest.approx(np.diff(4 / 3 * np.pi * edges_e**1.5), rel=0.015)


def test_projections_from_irreducible_points_equal_those_of_the_whole_mesh():
    dos = silicon().dos(kmesh=(3, 3, 3), orbitals="lm")
    bands = silicon().bands(mesh_steps((3, 3, 3)) / 3, points=0, orbitals="lm")
    direct_ao = 2 * bands.weight[0, :, :4].sum("band").mean("k")
    assert np.allclose(occupied(dos.projected[0]), direct_ao, 0, 1e-6)
    assert not dos.total.sel(energy=slice(0.02, dos.gap - 0.02)).any()


def test_average_over_a_screw_axis_is_that_over_the_star():
    lattice = np.array([[7, 0, 0], [-3.5, 3.5 * np.sqrt(3), 0], [0, 0, 8]])
    helix_ax = np.array([[0.3, 0, 1 / 3], [0, 0.3, 2 / 3], [-0.3, -0.3, 0]])
    crystal = Crystal(lattice, helix_ax, np.full(3, 14), np.zeros(3))
    group, kpoint = space_group(crystal), np.array([0.11, 0.23, 0.31])
    cell = make_cell(crystal, PRESETS["fast"], "lda", group)
    model = make_model(cell, starting_density(cell))
    plain = make_projector(model.layout, group[:1])
    star = [make_basis(model, kpoint @ each.action_k).waves[:6].sphere_un for each in group]
    direct_onay = np.array([plain.weights(each, "lm") for each in star])
    averaged_nay = make_projector(model.layout, group).weights(star[0], "lm")
    assert np.abs(direct_onay[0] - averaged_nay).max() > 0.01
    assert np.allclose(averaged_nay, direct_onay.mean(axis=0), 0, 1e-5)


def test_orbitals_are_named_after_their_harmonics():
    points_px = np.random.default_rng(0).normal(size=(20, 3))
    x, y, z = (points_px / np.linalg.norm(points_px, axis=1)[:, None]).T
    shapes = {"px": x, "py": y, "pz": z, "dxy": x * y, "dyz": y * z, "dxz": x * z}
    shapes |= {"dz2": 3 * z * z - 1, "dx2-y2": x * x - y * y, "fxyz": x * y * z}
    for name, shape_p in shapes.items():
        assert np.ptp(harmonics(3, points_px)[:, ORBITALS["lm"].index(name)] / shape_p) < 1e-9


def test_moments_are_those_of_the_stored_density():
    run, moments = iron(), iron().moments()
    cell = run._band_structure(0, False, None).model.cell
    [(up, down)] = sphere_integrals(cell, read_density(run._store, cell, 0))
    assert moments.total == pytest.approx(run.report()["moment"], abs=1e-4)
    assert moments.sphere[0] == pytest.approx(up - down, abs=2e-3)
    assert 1.8 < moments.total < 2.6 and -0.2 < moments.interstitial < 0
    count_s = occupied(run.dos(kmesh=(5, 5, 5), orbitals=None).total).values
    assert count_s[0] - count_s[1] == pytest.approx(moments.total.item(), abs=1e-3)

"""Spinors in the cycle: against scalar runs, against sums without symmetry, and in every result."""

import json
import tempfile
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest
import xarray
from ase import Atoms
from ase.build import bulk
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from stand_in import stand_in_gpu
from workflow_runs import (
    MEV,
    boron_nitride,
    client_in_process,
    copy_of,
    qsgw,
    refusal,
    shared_run,
    small_run,
)

import qsgw_dask
from qsgw_dask.crystal.symmetry import space_group
from qsgw_dask.io.inputs import load_input
from qsgw_dask.io.store.restore import stored_problem
from qsgw_dask.io.store.run_store import RunStore

UNCOUPLED = {"spin_orbit": True, "numerics": {"coupling_scale": 0}}
FEW = {"apw_k": 1.0, "product_k": 1.6, "product_lmax": 2, "pair_lmax": 3, "window": 0.6}
# The first has Kramers pairs, the second no inversion, and the third no time reversal.
COUPLED = {
    "LiI": (bulk("LiI", "rocksalt", a=5.6), {"numerics": FEW | {"lmax": 6}}),
    "BeTe": (bulk("BeTe", "zincblende", a=5.6), {"kmesh": (3, 1, 1), "density_kmesh": (3, 3, 3)}),
    "Fe": (bulk("Fe", a=2.87), {"moments": [[2, 0, 0]], "density_kmesh": (3, 3, 3)}),
}
_FOLDER = tempfile.TemporaryDirectory(prefix="qsgw-spinors-")


@cache
def coupled(name, **more):
    atoms, settings = COUPLED[name]
    out = Path(_FOLDER.name, "-".join([name, *more]))
    return small_run(atoms, out, **{"spin_orbit": True, "numerics": FEW} | settings | more)


def spinor_levels(run, kpoints_kx=None):
    """[iteration, k, band] from the Fermi level, at points of the run's own mesh."""
    data, spinors = run.dataset, run.report()["settings"]["spin_orbit"]
    energy_iskn = (data.energy - data.fermi_energy).values
    copies = 1 if spinors or data.sizes["spin"] == 2 else 2
    energy_ikn = np.sort(np.concatenate(list(energy_iskn.swapaxes(0, 1)) * copies, axis=2))
    if kpoints_kx is None:
        return energy_ikn
    return energy_ikn[:, [data.kpoint.values.tolist().index(x) for x in kpoints_kx.tolist()]]


def assert_same_levels(run, finer, tolerance=MEV, iterations=slice(None)):
    """`finer` has less symmetry, and so all the points of the other."""
    own_ikn, other_ikn = spinor_levels(run), spinor_levels(finer, run.dataset.kpoint.values)
    count = np.count_nonzero(own_ikn[-1].min(axis=0) < 10)
    compared = iterations, slice(None), slice(count)
    assert_allclose(other_ikn[compared], own_ikn[compared], rtol=0, atol=tolerance)


def triangular(moments=None):
    """Mn3Ir."""
    moments = [*(3 * np.eye(3) - 1), [0, 0, 0]] if moments is None else moments
    places = [*(1 - np.eye(3)) / 2, [0, 0, 0]]
    return Atoms("Mn3Ir", cell=[3.785] * 3, scaled_positions=places, magmoms=moments, pbc=True)


def test_without_the_coupling_spinors_give_the_scalar_run(tmp_path):
    assert_same_levels(shared_run(1), small_run(boron_nitride(), tmp_path, **UNCOUPLED), 0.1 * MEV)


@pytest.mark.slow
def test_so_they_do_in_an_antiferromagnet_with_kramers_pairs(tmp_path):
    """Only with the inversion is time reversal a symmetry, so both signs are summed too."""
    places = [[0.1, 0.1, 0.1], [0.52, 0.52, 0.52]]
    atoms = Atoms("H2", cell=[2.9] * 3, scaled_positions=places, pbc=True)
    given = {"numerics": FEW | {"plane_rk": 6.0}, "exact": True, "kmesh": (3, 1, 1)}
    scalar = small_run(atoms, tmp_path / "scalar", moments=[1, -1], **given)
    given |= {"spin_orbit": True, "numerics": given["numerics"] | {"coupling_scale": 0}}
    spinors = small_run(
        atoms, tmp_path / "spinors", moments=[[0.6, 0.8, 0], [-0.6, -0.8, 0]], **given
    )
    assert stored_problem(RunStore(spinors.path)).kramers == 2
    assert spinors.report()["site_moments"][0] > 0.3
    assert_same_levels(scalar, spinors)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "moments", "more"),
    [
        (bulk("GaAs", "zincblende", a=5.653), None, {}),
        (bulk("C", a=3.567), None, {}),
        (bulk("Fe", a=2.87), [[0, 0, 2]], {}),
        (bulk("Fe", a=2.87), [[1, 1, 1]], {"xc": "pbe"}),
        (bulk("Fe", a=2.87), [[0.6, -1.8, 0.9]], {}),
    ],
    ids=["GaAs", "C", "Fe-001", "Fe-111-PBE", "Fe-anywhere"],
)
def test_so_they_do_in_the_standard_basis_and_for_any_moment(tmp_path, atoms, moments, more):
    more = more | {"accuracy": "standard", "density_kmesh": (4, 4, 4), "iterations": 2}
    # A magnet of spinors has less symmetry, and so chooses other screening modes.
    more["exact"] = bool(moments)
    lengths = moments and np.linalg.norm(moments, axis=1)
    scalar = small_run(atoms, tmp_path / "scalar", moments=lengths, **more)
    spinors = small_run(atoms, tmp_path / "spinors", moments=moments, **UNCOUPLED, **more)
    # The mixer weighs each irreducible point alike, so the second update depends on the group.
    assert_same_levels(scalar, spinors, iterations=slice(2 if moments else 3))
    assert_allclose(spinors.dataset.moment[:2], scalar.dataset.moment[:2], atol=1e-3)
    if moments:
        own, other = (
            x.dataset.sigma_c.isel(iteration=1, k=0, band=slice(10)) for x in (scalar, spinors)
        )
        assert_allclose(other, own, atol=MEV)


@pytest.mark.slow
@pytest.mark.parametrize("name", COUPLED)
def test_symmetry_on_and_off_agree(name):
    """Each chooses its own screening modes, which `exact` leaves out."""
    assert_same_levels(coupled(name, exact=True), coupled(name, exact=True, symmetry=False))


@pytest.mark.slow
def test_turning_all_moments_of_a_non_collinear_magnet_changes_nothing(tmp_path):
    from test_time_reversal import chiral_hydrogen

    atoms, turn = chiral_hydrogen(), Rotation.from_rotvec([0.4, -1.1, 0.7])
    given = {"kmesh": (1, 1, 3), "density_kmesh": (1, 1, 3), "numerics": FEW, "exact": True}
    # Neither has any symmetry, and so both take ε at the same offset points.
    moments_ax = turn.apply(atoms.get_initial_magnetic_moments())
    own, turned = (
        small_run(atoms, tmp_path / name, moments=each, **given)
        for name, each in (("own", moments_ax), ("turned", turn.apply(moments_ax)))
    )
    assert_allclose(turned.dataset.gap, own.dataset.gap, atol=MEV)
    vectors = (np.array(each.report()["moment_vectors"]) for each in (own, turned))
    assert_allclose(turn.apply(next(vectors)), next(vectors), atol=2e-3)
    assert own.gap > own.dataset.gap[0] + 1 and own.report()["site_moments"][0] > 0.3


@pytest.mark.parametrize(
    ("atoms", "moments", "plain", "reversing"),
    [
        (bulk("Fe"), [2], 8, 8),  # 4/mm′m′
        (bulk("Fe"), [[1, 1, 1]], 6, 6),  # 3̄m′
        (bulk("Fe"), [[1, 2, 3]], 2, 0),
        (bulk("Fe", cubic=True), [2, -2], 16, 16),  # time reversal with a translation
        (triangular(), None, 6, 6),
        (
            triangular([[1.63, -0.82, -0.82], [-0.8, 1.63, -0.8], [-0.82, -0.82, 1.6], [0] * 3]),
            None,
            6,
            6,
        ),
    ],
)
def test_magnetic_groups_have_their_orders(atoms, moments, plain, reversing):
    group = space_group(load_input(atoms, {"moments": moments, "spin_orbit": True})[0])
    assert np.bincount([each.reverses_time for each in group], minlength=2).tolist() == [
        plain,
        reversing,
    ]


def test_moments_near_a_symmetry_always_give_a_group():
    exact_ax, rng, orders = (
        triangular().get_initial_magnetic_moments(),
        np.random.default_rng(0),
        set(),
    )
    crystal = load_input(triangular(), {})[0]
    for size in np.linspace(0.005, 0.05, 20):
        group = space_group(replace(crystal, moments_a=exact_ax + size * rng.normal(size=(4, 3))))
        turns = np.array(
            [each.axial_rotation * (2 + np.linalg.det(each.rotation)) for each in group]
        )
        for a, b in product(group, repeat=2):
            joined = (
                a.axial_rotation @ b.axial_rotation * (2 + np.linalg.det(a.rotation @ b.rotation))
            )
            assert np.abs(turns - joined).max(axis=(1, 2)).min() < 1e-9
        orders.add(len(group))
    assert {2, 12} < orders


def test_every_result_takes_the_coupling_of_the_cycle():
    run = coupled("LiI", exact=True)
    assert "spin-orbit" in repr(run) and run.dataset.sizes["spin"] == 1
    gamma_n = run.bands("G X", points=0).energy.values[0, 0]
    assert_allclose(gamma_n[:20], spinor_levels(run)[-1, 0, :20], atol=MEV)
    assert_allclose(run.bands("G X", points=0, spin_orbit=True).energy[0, 0], gamma_n)
    # The fourfold top of iodine's p band, and its split-off pair.
    valence_n = gamma_n[gamma_n < 0.1][-6:]
    assert np.ptp(valence_n[2:]) < 0.01 * MEV and 0.9 < -valence_n[0] < 1.4
    dos = run.dos(kmesh=(2, 2, 2))
    assert dos.total.sel(energy=slice(0)).sum() * 0.02 == pytest.approx(dos.electrons.item())
    with client_in_process() as client:
        found = run.g0w0(client=client)
    start = run.dataset.isel(iteration=0, band=slice(12))
    assert found.start_gap == pytest.approx(start.gap.item(), abs=MEV)
    assert_allclose(found.sigma_c[..., :12], start.sigma_c, atol=MEV)


@pytest.mark.slow
def test_the_other_results_agree_with_those_of_a_scalar_run(tmp_path):
    scalar, spinors = shared_run(1), small_run(boron_nitride(), tmp_path / "BN", **UNCOUPLED)
    with client_in_process() as client:
        for result, name in ("optics", "epsilon"), ("g0w0", "gap"), ("lifetimes", "linewidth"):
            own, other = (getattr(x, result)(client=client)[name] for x in (scalar, spinors))
            if "band" in own.dims:
                own, other = own[..., :8], other[..., :16:2]
            assert_allclose(other, own, rtol=2e-3, atol=2e-3)
    assert_allclose(spinors.density().density, scalar.density().density, rtol=1e-3)
    assert_allclose(spinors.core_levels().energy, scalar.core_levels().energy, atol=MEV)
    assert spinors.band_edges().gap == pytest.approx(scalar.band_edges().gap.item(), abs=MEV)
    assert spinors.states("G").degeneracy[0, 0, 7] == 6
    assert spinors.wannier("N:s+p", kmesh=(2, 2, 2)).sizes["function"] == 8


@pytest.mark.slow
def test_a_magnet_reports_its_vectors_and_resolves_the_spin_along_them(tmp_path, capsys):
    run = coupled("Fe", exact=True)
    found, report = run.moments(iteration=0), run.report(iteration=0)
    assert_allclose(found.sphere_vector, report["moment_vectors"], atol=0.01)
    assert_allclose(found.orbital_vector, report["orbital_moments"], atol=0.002)
    assert found.total > 1.5 and abs(found.orbital[0]) > 0.01
    assert_allclose(found.total_vector, [report["moment"], 0, 0], atol=0.01)
    # In a cubic crystal, x is as good as z.
    given = COUPLED["Fe"][1] | {"moments": [2], "numerics": FEW, "iterations": 0}
    own, along_z = (
        each.dos(kmesh=(4, 4, 4), iteration=0).integrated.interp(energy=-1)
        for each in (run, small_run(COUPLED["Fe"][0], tmp_path, spin_orbit=True, **given))
    )
    assert_allclose(own, along_z, atol=0.01)
    assert own[0] > own[1] + 1.5
    total_x = run.density(iteration=0).magnetisation.mean(list("abc")) * run.atoms.get_volume()
    assert_allclose(total_x, found.total_vector, atol=0.01)
    levels = run.core_levels(iteration=0).energy.sel(shell="2p")[:, 0]
    assert 0.2 < levels[1] - levels[0] < 1.5
    assert qsgw("report", run.path, "--show", "moments") == 0
    assert capsys.readouterr().out.count("orbital x") == 2
    with client_in_process() as client:
        assert run.optics((2, 2, 2), client=client).f_sum > 0
        assert run.lifetimes(client=client).linewidth.max() > 0.1


@pytest.mark.slow
def test_a_magnet_of_spinors_resumes(tmp_path):
    atoms, given = COUPLED["Fe"][0], COUPLED["Fe"][1] | {"numerics": FEW, "spin_orbit": True}
    whole = small_run(atoms, tmp_path / "whole", iterations=2, **given)
    small_run(atoms, tmp_path / "staged", iterations=1, **given)
    assert (
        xarray.open_zarr(whole.path, group="iterations/2", consolidated=False).sizes["density_part"]
        == 4
    )
    assert_same_levels(whole, small_run(atoms, tmp_path / "staged", iterations=2, **given))


@pytest.mark.slow
def test_spinors_start_warm_from_a_scalar_run_as_another_scalar_run_does(tmp_path):
    """A magnet of spinors has a finer angular grid for Vxc. With the `fast` lmax of 5, that of the
    scalar run is off by 4 meV here."""
    atoms, given = COUPLED["Fe"][0], COUPLED["Fe"][1] | {"numerics": FEW | {"lmax": 6}}
    given["warm_start"] = small_run(atoms, tmp_path / "source", **given).path
    scalar = small_run(atoms, tmp_path / "scalar", **given)
    given |= {"spin_orbit": True, "numerics": given["numerics"] | {"coupling_scale": 0}}
    warm = small_run(atoms, tmp_path / "warm", **given)
    assert_same_levels(scalar, warm)
    assert_allclose(
        warm.report()["moment_vectors"], [[*scalar.report()["site_moments"], 0, 0]], atol=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", COUPLED)
def test_the_device_gives_what_the_cpu_does(name):
    with stand_in_gpu() as transfers:
        found = coupled(name, exact=True, device="gpu")
        assert transfers.uploads > 0
    assert_same_levels(coupled(name, exact=True), found, 0.1 * MEV)


def test_what_has_no_spinors_is_refused_before_any_work(tmp_path, capsys):
    triangular().write(file := tmp_path / "Mn3Ir.extxyz")
    out, store = tmp_path / "out", coupled("LiI", exact=True).path
    for arguments, cause in [
        (("run", file, "-o", out, "--ladders"), "non-collinear"),
        (("run", file, "-o", out, "--ladders", "--spin-orbit"), "spin_orbit"),
        (("run", file, "-o", out, "--numerics", "coupling_scale=0"), "needs spin_orbit"),
        (("run", file, "-o", out, "--moments", "2,5"), "X,Y,Z"),
        (("converge", file, "-o", out), "--meshes"),
        (("optics", store, "--excitons", "-o", out.with_suffix(".png")), "spinors"),
        (("hubbard", store, "--orbitals", "I:p"), "spinors"),
        (("magnons", store, "-o", out.with_suffix(".png")), "spinors"),
    ]:
        assert cause in refusal(capsys, *arguments)
    assert list(tmp_path.iterdir()) == [file]
    with pytest.raises(qsgw_dask.InputError, match="spin_orbit = False"):
        small_run(boron_nitride(), copy_of(shared_run(1), tmp_path), spin_orbit=True)


def test_vectors_on_the_command_line_may_begin_with_a_minus(tmp_path, capsys):
    bulk("Fe", cubic=True).write(file := tmp_path / "Fe.vasp")

    def channels(*moments):
        assert qsgw("plan", file, "--json", "--accuracy", "fast", "--moments", *moments) == 0
        return json.loads(capsys.readouterr().out)["sizes"]["n_spin"]

    assert (channels("-2,0,0", "2,0,0"), channels("-2,0,0", "0,-.5,2")) == (2, 1)

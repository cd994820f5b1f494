"""Results from the whole Brillouin zone: the density of states and Fermi surfaces."""

from numbers import Real
from typing import Any

import numpy as np
from xarray import Dataset

from qsgw_dask.analysis.band_structure import BandStructure
from qsgw_dask.analysis.datasets.characters import characters, joined
from qsgw_dask.analysis.datasets.labels import attributes, in_ev, orbital_coordinates
from qsgw_dask.analysis.dos import states_in_bins
from qsgw_dask.analysis.projections import make_projector
from qsgw_dask.crystal.mesh import Mesh
from qsgw_dask.crystal.symmetry import space_group, with_time_reversal
from qsgw_dask.crystal.tetrahedra import tetrahedra
from qsgw_dask.dft.basis import make_basis
from qsgw_dask.errors import InputError
from qsgw_dask.settings import MOST_MESH_POINTS, make_settings
from qsgw_dask.units import HARTREE

# The density of states ends this far above the gap, in eV, unless the bands end sooner.
_REACH = 20.0
_NEAR = 1 / HARTREE


def dos(structure: BandStructure, kmesh: Any, step: float, orbitals: str | None) -> Dataset:
    if not isinstance(step, Real) or not 1e-3 <= step <= 1:
        raise InputError(f"step must be from 0.001 to 1 eV, not {step!r}")
    coordinates, mesh = orbital_coordinates(structure, orbitals), _dos_mesh(structure, kmesh)
    cell, projector = structure.model.cell, make_projector(structure.model.layout, mesh.operations)
    bases = (make_basis(structure.model, kpoint) for kpoint in mesh.kpoints_kx)
    solved = [characters(structure, basis, projector, orbitals) for basis in bases]
    energy_skn, weight_scknp = joined(solved)
    filling = structure.fill(energy_skn, mesh)
    energy_skn = (energy_skn - filling.fermi) * HARTREE
    highest = min(filling.gap * HARTREE + _REACH, energy_skn[..., -1].min())
    # One edge is the Fermi level, so that the bins below it hold exactly the electrons.
    edges_e = step * np.arange(np.floor(energy_skn.min() / step) - 2, np.floor(highest / step) + 1)

    division = tetrahedra(structure.zone.reciprocal, mesh.shape)
    count_sep = np.array(
        [
            states_in_bins(energy_skn[s], weight_scknp[s, c], edges_e, mesh, division)
            for s, c in np.ndindex(weight_scknp.shape[:2])
        ]
    )
    # Without a common axis, symmetry mixes the two spins.
    if not structure.magnetic or (cell.spin.parts == 4 and cell.moment_axis is None):
        count_sep = 2 * count_sep.mean(axis=0, keepdims=True)

    axes, unit = ("spin", "energy"), {"units": "states/eV"}
    total_se = count_sep[..., 0]
    variables: dict[str, Any] = {
        "total": (axes, total_se / step, unit),
        "integrated": (axes, total_se.cumsum(axis=1) - total_se / 2, {"units": "states"}),
        "electrons": cell.electrons,
        "gap": in_ev((), filling.gap),
        "energy_zero": in_ev((), filling.fermi),
    }
    if orbitals:
        count_seao = count_sep[..., 1:].reshape(*total_se.shape, len(cell.species_a), -1)
        variables["projected"] = (*axes, "atom", "orbital"), count_seao / step, unit
    coordinates["energy"] = "energy", edges_e[:-1] + step / 2, {"units": "eV"}
    return Dataset(variables, coordinates, {**attributes(structure), "kmesh": list(mesh.shape)})


def bands_on_mesh(structure: BandStructure, kmesh: Any) -> Dataset:
    """Those that come near the Fermi level or either edge of the gap, on every point."""
    mesh = _dos_mesh(structure, kmesh)
    energy_skn = structure.along(mesh.kpoints_kx)
    filling = structure.fill(energy_skn, mesh)
    energy_skn = energy_skn - filling.fermi
    low_n, high_n = energy_skn.min(axis=(0, 1)), energy_skn.max(axis=(0, 1))
    [near_n] = np.nonzero((high_n > -_NEAR) & (low_n < filling.gap + _NEAR))
    energy_snj = energy_skn[:, mesh.parent_j][..., near_n].swapaxes(1, 2)
    energy_snabc = energy_snj.reshape(*energy_snj.shape[:2], *mesh.shape, order="F")
    variables = {"energy": in_ev(("spin", "band", "a", "b", "c"), energy_snabc)}
    return Dataset(variables, {"band": near_n}, attributes(structure))


def irreducible_bands(structure: BandStructure, kmesh: Any) -> Dataset:
    """For a program that unfolds them with the symmetry of the atoms, without their moments."""
    mesh, crystal = _dos_mesh(structure, kmesh), structure.model.cell.crystal
    theirs = with_time_reversal(space_group(crystal.unpolarised))
    needed = len({each.action_k.tobytes() for each in theirs})
    for operations, cause in (
        (structure.operations, "magnetism or --no-symmetry leaves these bands"),
        (mesh.operations, "this kmesh has"),
    ):
        if len({each.action_k.tobytes() for each in operations}) < needed:
            raise InputError(f"{cause} less symmetry than the atoms, which this format cannot say")
    energy_skn = structure.along(mesh.kpoints_kx)
    filling = structure.fill(energy_skn, mesh)
    variables = {
        "energy": in_ev(("spin", "k", "band"), energy_skn - filling.fermi),
        "kpoint": (("k", "axis"), mesh.kpoints_kx),
        "gap": in_ev((), filling.gap),
        "energy_zero": in_ev((), filling.fermi),
    }
    return Dataset(variables, attrs=attributes(structure))


def _dos_mesh(structure: BandStructure, kmesh: Any) -> Mesh:
    """Twice as fine as the density mesh, by default."""
    if kmesh is None:
        a, b, c = structure.problem.density_mesh.shape
        factor = 2 if 8 * a * b * c <= MOST_MESH_POINTS["density_kmesh"] else 1
        return structure.mesh((factor * a, factor * b, factor * c))
    return given_mesh(structure, kmesh)


def given_mesh(structure: BandStructure, kmesh: Any) -> Mesh:
    try:
        return structure.mesh(make_settings({"density_kmesh": kmesh}).numerics.density_kmesh)
    except InputError as error:
        raise InputError(str(error).removeprefix("density_")) from None

"""The density of all electrons, or of one state, on a grid through the cell."""

import math
from numbers import Integral, Real
from typing import Any

import numpy as np
from xarray import Dataset

from qsgw_dask.analysis.band_structure import BandStructure
from qsgw_dask.analysis.datasets.labels import attributes
from qsgw_dask.analysis.sampling import on_grid
from qsgw_dask.dft.basis import make_basis
from qsgw_dask.dft.density import density_matrix, matrix_density
from qsgw_dask.dft.field import Field
from qsgw_dask.dft.multiplets import share_in_multiplets
from qsgw_dask.dft.spinors import DIRECTIONS, density_map, up_and_down
from qsgw_dask.errors import InputError
from qsgw_dask.units import BOHR

_MOST_POINTS = 50_000_000


def density(structure: BandStructure, spacing: float, kpoint: Any, band: int | None) -> Dataset:
    cell, field = structure.model.cell, structure.density
    if not isinstance(spacing, Real) or not 0.02 <= spacing <= 0.2:
        raise InputError(f"spacing must be from 0.02 to 0.2 Å, not {spacing!r}")
    lattice_xx = BOHR * cell.crystal.lattice
    a, b, c = (2 * math.ceil(np.linalg.norm(each) / spacing / 2) for each in lattice_xx)
    if a * b * c > _MOST_POINTS:
        raise InputError(f"a grid of {a}×{b}×{c} points is too large; raise the spacing")
    if (kpoint is None) != (band is None):
        raise InputError("a state needs both a kpoint and a band")
    if band is not None:
        field = _of_state(structure, structure.zone.point(kpoint)[1], band)
    elif structure.coupling is not None:
        raise InputError("spin-orbit coupling leaves the density as it is; it applies to a state")
    assert field is not None
    value_sabc = on_grid(cell, field, (a, b, c)) / BOHR**3
    fractions: dict[str, Any] = {x: np.arange(n) / n for x, n in zip("abc", (a, b, c), strict=True)}
    variables: dict[str, Any] = {"lattice": (("vector", "axis"), lattice_xx, {"units": "Å"})}
    if len(value_sabc) == 4:
        moment_xabc = np.tensordot(DIRECTIONS[4].T, value_sabc, 1)
        fractions["cartesian"] = list("xyz")
        variables["magnetisation"] = ("cartesian", *"abc"), moment_xabc, {"units": "μB/Å³"}
        spins_ss = density_map(up_and_down(structure.spin_axis), DIRECTIONS[4])
        value_sabc = np.tensordot(spins_ss, value_sabc, 1)
    variables["density"] = ("spin", *"abc"), value_sabc, {"units": "1/Å³"}
    return Dataset(variables, fractions, attributes(structure))


def _of_state(structure: BandStructure, kpoint: np.ndarray, band: int) -> Field:
    """One electron in each channel, spread evenly over the states that are degenerate with it."""
    if not isinstance(band, Integral) or not 0 <= band < structure.count:
        raise InputError(f"band must be a number from 0 to {structure.count - 1}, not {band!r}")
    model, basis = structure.model, make_basis(structure.model, kpoint)
    energy_sn, vectors_sbn = np.linalg.eigh(structure.hamiltonian(basis))
    one_n = np.eye(1, energy_sn.shape[1], band)[0] / model.cell.spin.degeneracy
    weight_sn = np.array([share_in_multiplets(one_n, each, 0) for each in energy_sn])
    [used_n] = np.nonzero(weight_sn.any(axis=0))
    if model.cell.spin.components == 2:
        spinors = [basis.waves.combine(vectors_sbn[0][:, used_n])], weight_sn[:, used_n]
        return matrix_density(model, density_matrix(model, [spinors]))
    # The parts x are the spins, or the components of a spinor. Only a magnet keeps them apart.
    vectors_xbn = vectors_sbn[..., used_n].reshape(-1, len(basis.waves), len(used_n))
    waves_x = [basis.waves.combine(each) for each in vectors_xbn]
    weight_xn = np.repeat(weight_sn[:, used_n], structure.components, axis=0)
    groups = (slice(x, x + model.cell.spins) for x in range(0, len(waves_x), model.cell.spins))
    return matrix_density(
        model, density_matrix(model, [(waves_x[x], weight_xn[x]) for x in groups])
    )

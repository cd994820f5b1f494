"""H⁰, the one-particle Hamiltonian that the methods start from and improve."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from qsgw_dask.dft.basis import Basis
from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.channels import solve_channels
from qsgw_dask.dft.field import Field
from qsgw_dask.dft.model import Model, Operator, make_model
from qsgw_dask.dft.states import States, lowest_states, solved_states
from qsgw_dask.selfenergy.correction import Correction, window_size
from qsgw_dask.selfenergy.interpolation import LatticeCorrection, hamiltonian_matrices


class Reference(NamedTuple):
    """The density and the Fermi level that fix the radial functions."""

    density: Field
    fermi: float


@dataclass(frozen=True, eq=False)
class Hamiltonian:
    cell: Cell
    reference: Reference
    density: Field
    correction: Correction | None

    def with_correction(self, correction: Correction) -> "Hamiltonian":
        return replace(self, correction=correction)

    def model(self) -> Model:
        return make_model(self.cell, *self.reference)


def eigenstates(
    model: Model,
    basis: Basis,
    potential: Operator,
    correction: LatticeCorrection | None,
    on_mesh: bool,
    all_bands: bool = True,
) -> list[States]:
    """For each spin at one k. Only the points of the mesh itself get a self-energy."""
    count = model.cell.doubling * window_size(model, basis, outer=all_bands)
    solved = solve_channels(model, basis, hamiltonian_matrices(model, basis, potential, correction))
    states_s = [solved_states(model, basis, *each, count * on_mesh) for each in solved]
    return states_s if all_bands else lowest_states(states_s, count)

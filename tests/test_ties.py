"""Two numbers that are equal but for rounding lead to the same result in either order."""

from dataclasses import replace

import numpy as np
import pytest
from ase.build import bulk
from workflow_runs import MEV, small_run

from qsgw_dask.dft.density import starting_density
from qsgw_dask.parallel import solver


def test_a_shell_may_lie_on_a_decimal_boundary(sic):
    def density(noise):
        cell = sic.cell.with_plane_waves(sic.cell.grid.miller_gx)
        length_g = np.round(sic.cell.grid.length_g, 9) + 5e-10
        vars(cell.grid)["length_g"] = length_g + noise * (-1) ** np.arange(len(length_g))
        return starting_density(cell).vector()

    np.testing.assert_allclose(density(-1e-14), density(0), rtol=0, atol=1e-7)


@pytest.mark.slow
def test_the_fermi_level_may_lie_on_either_side_of_a_multiplet(tmp_path, monkeypatch):
    """LDA gives InAs no gap, and the Fermi level then meets the top of the valence band."""
    make_levels, energies = solver.make_levels, []
    for shift in (-2e-6, 2e-6):

        def shifted(*arguments, shift=shift):
            levels = make_levels(*arguments)
            return replace(levels, chemical_potential=levels.chemical_potential + shift)

        monkeypatch.setattr(solver, "make_levels", shifted)
        atoms = bulk("InAs", "zincblende", a=6.058)
        dataset = small_run(atoms, tmp_path / str(shift), density_kmesh=(4, 4, 4)).dataset
        assert dataset.gap[0] == 0
        energies.append(dataset.energy[1, ..., :20].values)
    np.testing.assert_allclose(*energies, rtol=0, atol=0.1 * MEV)

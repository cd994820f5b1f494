"""Core states in the potential of the crystal."""

import numpy as np

from qsgw_dask.atoms.solver import BoundState, bound_state
from qsgw_dask.atoms.species import Species


def core_states(species: Species, potential_r: np.ndarray) -> list[BoundState]:
    """One state for each core shell; beyond the sphere the free atom's potential is joined on."""
    atom, edge = species.atom, len(species.mesh)
    shift = potential_r[-1] - atom.potential_r[edge - 1]
    joined_r = np.append(potential_r, atom.potential_r[edge:] + shift)
    return [
        bound_state(atom.mesh, joined_r, shell.n, shell.l, shell.state.energy + shift)
        for shell in species.core
    ]

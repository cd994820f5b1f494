"""Hubbard U and J as a dataset, and the Wannier functions that they belong to."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from ase.symbols import Symbols
from xarray import Dataset

from qsgw_dask.analysis.band_structure import BandStructure
from qsgw_dask.analysis.datasets.labels import in_ev
from qsgw_dask.analysis.datasets.wannier import given_interval, orbital_groups
from qsgw_dask.analysis.wannier.functions import make_functions
from qsgw_dask.analysis.wannier.states import mesh_states
from qsgw_dask.analysis.wannier.trials import Trials, make_trials, turn_matrix
from qsgw_dask.analysis.wannier.windows import Windows
from qsgw_dask.device.backend import adjoint, padded
from qsgw_dask.dft.multiplets import share_in_multiplets
from qsgw_dask.errors import InputError
from qsgw_dask.methods.gw_step import GWStep
from qsgw_dask.methods.hubbard import hubbard
from qsgw_dask.methods.problem import Problem
from qsgw_dask.products.localised import Localised
from qsgw_dask.units import HARTREE

KINDS = "bare", "screened", "constrained"
MEANS = "u", "u_prime", "j"
_TOP = 40 / HARTREE
_LARGEST_ASYMMETRY = 1e-2


class Correlated(NamedTuple):
    """`problem` has only the symmetry that keeps the span of the functions, and a product basis
    with every harmonic of their products."""

    problem: Problem
    trials: Trials
    windows_s: list[Windows]
    functions: Localised
    weight_skn: np.ndarray
    turns_oww: list[np.ndarray]


def correlated_orbitals(
    structure: BandStructure, problem: Problem, orbitals: Any, window: Any, frozen: Any
) -> Correlated:
    model = structure.model
    given = given_interval("window", window), given_interval("frozen", frozen)
    trials = make_trials(model, orbital_groups(orbitals))
    keeping = [x for x in problem.group if _is_unitary(turn_matrix(model, trials, x), 1e-6)]
    cell = problem.cell.holding_products(int(trials.degree_w.max()))
    problem = replace(problem, cell=cell).with_symmetry(keeping)
    mesh, sums_s, windows_s, weight_skn = problem.mesh, [], [], []
    for states in mesh_states(structure, mesh):
        # Symmetry is not imposed, so that its loss shows below.
        found = make_functions(states, trials, structure.filling.fermi, *given, symmetric=False)
        sums_s.append(states.bloch_sums(found.bands, found.gauge_jnw))
        windows_s.append(found.windows)
        weight_kn = np.sum(np.abs(found.gauge_jnw[mesh.irreducible_k]) ** 2, axis=2)
        # Functions of lower symmetry than the crystal would tell the partners of a multiplet apart.
        pairs = zip(np.minimum(weight_kn, 1), found.energy_jn[mesh.irreducible_k], strict=True)
        shared_kn = [share_in_multiplets(*each, 0) for each in pairs]
        weight_skn.append(np.pad(shared_kn, ((0, 0), (found.bands.start, 0))))
    if not all(_is_unitary(each.mixing_jww, _LARGEST_ASYMMETRY) for each in sums_s):
        raise InputError("in these windows the functions lose their symmetry; choose others")
    shape = len(mesh.irreducible_k), max(each.shape[1] for each in weight_skn)
    functions = Localised(sums_s, *np.nonzero(trials.atom_w[:, None] == trials.atom_w))
    turns_oww = [turn_matrix(model, trials, each) for each in mesh.operations]
    weights = np.array([padded(each, shape) for each in weight_skn])
    return Correlated(problem, trials, windows_s, functions, weights, turns_oww)


def hubbard_dataset(step: GWStep, orbitals: Correlated) -> Dataset:
    trials, (_, left_p, right_p) = orbitals.trials, orbitals.functions
    bare_pp, *dynamic = hubbard(step, orbitals.functions, orbitals.weight_skn, orbitals.turns_oww)
    frequencies, atom_w = step.frequencies, trials.atom_w
    shown = np.flatnonzero(frequencies.real_w <= _TOP)
    shown_w = np.append(0, len(frequencies.imaginary_w) + shown)
    pair_xwpp = np.array([np.broadcast_to(bare_pp, dynamic[0].shape), *dynamic])[:, shown_w]
    pair_xwpp[:, 0] = pair_xwpp[:, 0].real

    def means(chosen_w: np.ndarray) -> np.ndarray:
        """[kind, frequency, U, U′ or J]; one orbital alone has no U′ and no J."""
        own_p, same_p = chosen_w[left_p], left_p == right_p
        density_pp = np.outer(own_p & same_p, same_p) & (atom_w[left_p, None] == atom_w[left_p])
        masks = np.diag(own_p & same_p), density_pp & ~np.eye(len(own_p), dtype=bool)
        parts = [pair_xwpp[..., each] for each in (*masks, np.diag(own_p & ~same_p))]
        return np.stack([x.mean(axis=2) if x.size else x.sum(axis=2) * np.nan for x in parts], 2)

    mean_xwy, atoms = means(atom_w >= 0), np.unique(atom_w)
    tensor_xwwww = [on_site_tensor(orbitals, each_pp) for each_pp in pair_xwpp[:, 0].real]
    variables = {
        f"{kind}_{name}".removeprefix("constrained_"): in_ev((), mean_xwy[x, 0, y].real)
        for x, kind in enumerate(KINDS)
        for y, name in enumerate(MEANS)
    } | {
        "on_site": in_ev(
            ("site", "kind", "quantity"), [means(atom_w == x)[:, 0].real for x in atoms]
        ),
        "dynamic": in_ev(("kind", "energy", "quantity"), mean_xwy),
        "tensor": in_ev(("kind", "function", "second", "third", "fourth"), tensor_xwwww),
        "window": in_ev(("spin", "end"), [each.outer for each in orbitals.windows_s]),
        "frozen": in_ev(("spin", "end"), [each.frozen for each in orbitals.windows_s]),
    }
    coordinates = {
        "kind": list(KINDS),
        "quantity": list(MEANS),
        "site": atoms,
        "energy": in_ev("energy", np.append(0, frequencies.real_w[shown])),
        "atom": ("function", atom_w),
        "element": ("function", list(Symbols(step.problem.cell.crystal.numbers_a[atom_w]))),
        "orbital": ("function", trials.orbital_w),
    }
    return Dataset(variables, coordinates)


def on_site_tensor(orbitals: Correlated, matrix_pp: np.ndarray) -> np.ndarray:
    """[a, b, c, d], with NaN unless all four are on one atom."""
    atom_w, (_, left_p, right_p) = orbitals.trials.atom_w, orbitals.functions
    tensor_wwww = np.full([len(atom_w)] * 4, np.nan)
    p, other = np.nonzero(atom_w[left_p, None] == atom_w[left_p])
    tensor_wwww[left_p[p], right_p[p], left_p[other], right_p[other]] = matrix_pp[p, other]
    return tensor_wwww


def _is_unitary(matrix_xww: np.ndarray, tolerance: float) -> bool:
    return np.abs(adjoint(matrix_xww) @ matrix_xww - np.eye(matrix_xww.shape[-1])).max() < tolerance

"""The radial functions of one sphere, and the atom-centred orbitals made from them."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy.linalg import block_diag
from scipy.special import i0, spherical_jn

from qsgw_dask.atoms.layout import Channels, Layout
from qsgw_dask.atoms.radial import RadialMesh
from qsgw_dask.atoms.solver import (
    half_p_solution,
    kinetic_matrix,
    regular_solution,
    relativistic_mass,
)
from qsgw_dask.atoms.species import Species
from qsgw_dask.dft.cell import Cell
from qsgw_dask.dft.half_p import core_barrier
from qsgw_dask.dft.high_orbitals import high_functions

KAPPA_SQUARED = np.array([1.0, 2.0])


@dataclass(frozen=True, eq=False)
class Augmentation:
    """Orthonormal radial functions f (times r), and orbitals c: local orbitals and MTOs.

    `matching_fv` gives the combination of f, within one l, with a unit value (v = 0) or slope
    (v = 1) at the surface. An orbital is the augmented envelopes `envelope_ce` plus `local_fc`.
    `high_f` marks the radial functions of the p½ and high local orbitals `high_fh`. These are not
    among the orbitals c, which are the same with and without them. A p½ function comes with a
    `core_barrier`, whose parts are in `kinetic_ff` and `coupling_ff`.
    """

    mesh: RadialMesh
    channels: Channels
    radial_fr: np.ndarray
    kinetic_ff: np.ndarray
    matching_fv: np.ndarray
    orbitals: Channels
    envelope_ce: np.ndarray
    local_fc: np.ndarray
    high_f: np.ndarray
    high_fh: np.ndarray
    coupling_ff: np.ndarray

    @cached_property
    def centred(self) -> Channels:
        """The orbitals, and then the high local orbitals."""
        return Channels(np.append(self.orbitals.degree_f, self.channels.degree_f[self.high_f]))


def envelope_transforms(length_g: np.ndarray, radius: float, cutoff: float) -> np.ndarray:
    """Bessel transforms [g, envelope] of the smooth Hankel functions, less their factor K^l.

    The pole gives the tail exp(−κr). A Kaiser window stands in for the Gaussian smoothing: it ends
    at the cut-off and still changes the function only inside the sphere.
    """
    inside_g = np.maximum(1 - (length_g / cutoff) ** 2, 0)
    window_g = (i0(radius * cutoff * np.sqrt(inside_g)) - 1) / i0(radius * cutoff)
    return window_g[:, None] / (length_g[:, None] ** 2 + KAPPA_SQUARED)


def shifted_levels(species: Species, potential_r: np.ndarray) -> np.ndarray:
    """The free atom's valence levels, moved to first order by the crystal's potential."""
    edge = len(species.mesh)
    weight_nr = species.mesh.weights * [each.state.charge_r[:edge] for each in species.valence]
    shift_n = weight_nr @ (potential_r - species.atom.potential_r[:edge]) / weight_nr.sum(axis=1)
    return np.array([each.state.energy for each in species.valence]) + shift_n


def orbital_channels(species: Species) -> Channels:
    """For each l the MTOs, and then the local orbitals from the highest down."""
    recipe = species.recipe
    mto_c = np.repeat(np.arange(len(recipe.envelopes_l)), recipe.envelopes_l)
    local_c = [each.l for each in species.valence if each.name in recipe.local]
    return Channels(np.sort([*mto_c, *local_c]))


def orbital_layout(cell: Cell) -> Layout:
    """Each atom's own orbitals, and then any that float above it."""
    own = {each: orbital_channels(each) for each in set(cell.species_a)}
    if not cell.floating_ah:
        return Layout(tuple(own[each] for each in cell.species_a))
    pairs = zip(cell.species_a, cell.floating_ah, strict=True)
    return Layout(tuple(Channels(np.array([*own[x].degree_f, *[0, 1] * len(y)])) for x, y in pairs))


def correction_layout(cell: Cell) -> Layout:
    """What ΔVxc is held in: each atom has its orbitals once for every window."""
    atoms, sets = orbital_layout(cell).atoms, len(cell.cutoffs.windows)
    repeated = {each: Channels(np.tile(each.degree_f, sets)) for each in set(atoms)}
    return Layout(tuple(repeated[each] for each in atoms))


def augment(cell: Cell, species: Species, potential_r: np.ndarray, fermi: float) -> Augmentation:
    """Linearise every l at the Fermi level, and give each occupied shell a local orbital."""
    mesh, recipe, levels = species.mesh, species.recipe, shifted_levels(species, potential_r)
    mass_r = relativistic_mass(potential_r, fermi)
    deep = np.array([each.name in recipe.local for each in species.valence])
    radials, kinetics, matchings, envelopes, locals_, highs = [], [], [], [], [], []
    couplings = []
    for l in range(cell.cutoffs.lmax + 1):
        energies = [fermi - recipe.derivative_step, fermi + recipe.derivative_step]
        ceiling = fermi
        own_levels = levels[deep & [each.l == l for each in species.valence]]
        for level in sorted(own_levels, reverse=True):
            ceiling = min(level, ceiling - recipe.separation)
            energies.append(ceiling)
        solutions = np.array([regular_solution(mesh, potential_r, l, e, fermi) for e in energies])
        if half_p := l == 1 and recipe.half_p:
            level = levels[[each.l == 1 for each in species.valence]].max()
            half_vr = half_p_solution(mesh, potential_r, min(level, fermi), fermi)
            solutions = np.concatenate([solutions, half_vr[None]])
        triangle = np.linalg.qr((solutions[:, 0] * np.sqrt(mesh.weights)).T, mode="r")
        triangle *= np.sign(np.diag(triangle))[:, None]
        low_vfr = np.einsum("ef,evr->vfr", np.linalg.inv(triangle), solutions)
        high_vfr = high_functions(species, potential_r, fermi, l, low_vfr)
        radial_fr, flux_fr = functions_vfr = np.concatenate([low_vfr, high_vfr], axis=1)
        barrier_ff = coupling_ff = np.zeros((len(radial_fr),) * 2)
        if half_p:
            barrier_ff, coupling_ff = core_barrier(species, potential_r, fermi, functions_vfr)
        kinetics.append(kinetic_matrix(mesh, mass_r, l, functions_vfr) + barrier_ff)
        couplings.append(coupling_ff)
        surface_vf = np.array([radial_fr[:, -1], 2 * mass_r[-1] * flux_fr[:, -1]]) / mesh.radius
        matching_fv = np.zeros((len(radial_fr), 2))
        matching_fv[:2] = np.linalg.inv(surface_vf[:, :2])
        confined_fx = (np.eye(len(radial_fr)) - matching_fv @ surface_vf)[:, 2:]
        local = len(energies) - 2
        orthonormal_fx, triangle_xx = np.linalg.qr(confined_fx)
        local_fc = confined_fx[:, :local]
        highs.append((orthonormal_fx * np.sign(np.diag(triangle_xx)))[:, local:])
        count = recipe.envelopes_l[l] if l < len(recipe.envelopes_l) else 0
        envelope_ce, local_fc = _orbitals(cell, mesh.radius, l, count, matching_fv, local_fc)
        radials.append(radial_fr)
        matchings.append(matching_fv)
        envelopes.append(envelope_ce)
        locals_.append(local_fc)
    degree_l = np.arange(len(radials))
    return Augmentation(
        mesh=mesh,
        channels=Channels(np.repeat(degree_l, [len(each) for each in radials])),
        radial_fr=np.concatenate(radials),
        kinetic_ff=block_diag(*kinetics),
        matching_fv=np.concatenate(matchings),
        orbitals=orbital_channels(species),
        envelope_ce=np.concatenate(envelopes),
        local_fc=block_diag(*locals_),
        high_f=np.concatenate([np.arange(len(x)) >= len(x) - x.shape[1] for x in highs]),
        high_fh=block_diag(*highs),
        coupling_ff=block_diag(*couplings),
    )


def orbital_profiles(cell: Cell, sphere: Augmentation, l: int, r: np.ndarray) -> np.ndarray:
    """r times the orbitals of one l, as [r, c], on a mesh that continues that of the sphere."""
    own_c, own_f = sphere.orbitals.degree_f == l, sphere.channels.degree_f == l
    radius = sphere.mesh.radius
    k, transform_ke, surface_vk = _envelope_waves(cell.plane_cutoff, radius, l)
    transform_kc = transform_ke @ sphere.envelope_ce[own_c].T
    inside_fc = sphere.matching_fv @ surface_vk @ transform_kc + sphere.local_fc[:, own_c]
    tail_r = r[len(sphere.mesh) :, None]
    # Further out the tail is gone, and the quadrature no longer holds.
    tail_rc = tail_r * (tail_r < radius + 6) * spherical_jn(l, tail_r * k) @ transform_kc
    return np.concatenate([sphere.radial_fr[own_f].T @ inside_fc[own_f], tail_rc])


@cache
def _quadrature() -> tuple[np.ndarray, np.ndarray]:
    return np.polynomial.legendre.leggauss(48)


def _envelope_waves(cutoff: float, radius: float, l: int) -> tuple[np.ndarray, ...]:
    """An envelope is Σ_k transform[k, e] j_l(kr). Last come the value and slope of each j_l."""
    node, weight = _quadrature()
    k = cutoff * (node + 1) / 2
    transform_ke = envelope_transforms(k, radius, cutoff)
    surface_vk = np.array([spherical_jn(l, k * radius), k * spherical_jn(l, k * radius, True)])
    return k, (cutoff / np.pi * weight * k ** (l + 2))[:, None] * transform_ke, surface_vk


def _orbitals(
    cell: Cell, radius: float, l: int, count: int, matching_fv: np.ndarray, local_fc: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Orthonormalise `count` MTOs and the local orbitals of one l on their own site."""
    envelope_ec = np.eye(len(KAPPA_SQUARED), count + local_fc.shape[1])
    envelope_ec[:, count:] = 0
    local_fc = np.pad(local_fc, ((0, 0), (count, 0)))
    if not local_fc.size:
        return envelope_ec.T, local_fc
    node, weight = _quadrature()
    k, transform_ke, surface_vk = _envelope_waves(cell.plane_cutoff, radius, l)
    transform_kc = transform_ke @ envelope_ec
    inside_fc = matching_fv @ surface_vk @ transform_kc + local_fc
    r = radius + 3 * (node + 1)
    outside_rc = (np.sqrt(3 * weight) * r)[:, None] * spherical_jn(l, np.outer(r, k)) @ transform_kc
    change_cc = np.linalg.inv(np.linalg.qr(np.concatenate([inside_fc, outside_rc]), mode="r"))
    change_cc *= np.sign(np.diag(change_cc))
    return (envelope_ec @ change_cc).T, local_fc @ change_cc

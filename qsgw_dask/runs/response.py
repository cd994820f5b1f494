"""What needs a GW step of its own after the run: ε(ω), lifetimes and one-shot G0W0 energies."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import xarray
from ase.units import _e, _hbar

from qsgw_dask.analysis.datasets.labels import described, in_ev
from qsgw_dask.crystal.mesh import Shape
from qsgw_dask.response.frequencies import spectral_frequencies
from qsgw_dask.runs.revisit import Request, Revisit, revisit
from qsgw_dask.selfenergy.correlation import Contour, DecayContour, imaginary_weights
from qsgw_dask.selfenergy.static import TERMS
from qsgw_dask.settings import MOST_MESH_POINTS
from qsgw_dask.units import HARTREE

_OPTICS_TOP = 40 / HARTREE
_SLOPE_STEP = 0.01
_HBAR = _hbar / _e * 1e15  # eV fs
_STATES = "spin", "k", "band"
# The planner counts bins from their ratio alone; these give it as many as the finer meshes have.
_OPTICS_PLAN_RATIO = 1.012
_DECAY_PLAN_RATIO = 1.05


def optics(request: Request) -> xarray.Dataset:
    stored = request.store.attributes()["settings"]
    mesh = request.settings.kmesh or _within_limit(stored["density_kmesh"])
    request = request._replace(settings=replace(request.settings, kmesh=mesh))
    with revisit(request, _OPTICS_PLAN_RATIO, offsets_only=True) as visit:
        problem = visit.stages.problem
        frequencies = spectral_frequencies(visit.bands.levels.frequencies, 0.001, 1.02, np.inf)
        shown = 1 + int(np.searchsorted(frequencies.real_w, _OPTICS_TOP))
        dielectric_oxw = visit.stages.screening(
            visit.step(frequencies), visit.modes_q, len(frequencies)
        )
    tensor_xwij = np.einsum(
        "oxw,oij->xwij", dielectric_oxw - 1, problem.offsets.tensor_oxx
    ) + np.eye(3)
    omega_w = frequencies.points_w.real
    absorption_w = np.trace(tensor_xwij[1].imag, axis1=1, axis2=2) / 3
    plasma_squared = 4 * np.pi * problem.cell.electrons / problem.cell.crystal.volume
    f_sum = 2 / np.pi * np.trapezoid(omega_w * absorption_w, omega_w) / plasma_squared
    # A metal has no static limit, and what the finite q gives in its place means nothing.
    static_xij = tensor_xwij[:, 0].real if visit.filling.gap else np.full((2, 3, 3), np.nan)
    axes = "energy", "row", "column"
    # Each spin's lowest step from a full to an empty band at one k.
    height_skn = visit.energy_skn - visit.filling.divide
    above_sk, below_sk = (np.where(x > 0, x, np.inf).min(axis=2) for x in (height_skn, -height_skn))
    return xarray.Dataset(
        {
            "epsilon": (axes, tensor_xwij[0, 1:shown]),
            "epsilon_no_local_fields": (axes, tensor_xwij[1, 1:shown]),
            "epsilon_infinity": (axes[1:], static_xij[0]),
            "epsilon_infinity_no_local_fields": (axes[1:], static_xij[1]),
            "f_sum": ((), f_sum),
            "plasma_energy": in_ev((), np.sqrt(plasma_squared)),
            "gap": in_ev((), visit.filling.gap),
            "direct_gap": in_ev((), (above_sk + below_sk).min() if visit.filling.gap else 0.0),
        },
        coords={
            "energy": in_ev("energy", omega_w[1:shown]),
            "row": list("xyz"),
            "column": list("xyz"),
        },
        attrs=_attributes(visit),
    )


def lifetimes(request: Request) -> xarray.Dataset:
    with revisit(request, _DECAY_PLAN_RATIO) as visit:
        usual = visit.bands.levels.frequencies
        frequencies = spectral_frequencies(usual, 0.003, 1.06, usual.real_w[-1])
        step = visit.step(frequencies)
        visit.stages.screening(step, visit.modes_q)
        contour = DecayContour(frequencies, tabulated=False, edge=visit.filling.gap)
        width_skn = 2 * HARTREE * np.abs(visit.correlation(step, contour))
    with np.errstate(divide="ignore"):
        lifetime_skn = _HBAR / width_skn
    return _state_dataset(
        visit,
        visit.energy_skn,
        linewidth=(_STATES, width_skn, {"units": "eV"}),
        rate=(_STATES, width_skn / _HBAR, {"units": "1/fs"}),
        lifetime=(_STATES, lifetime_skn, {"units": "fs"}),
    )


def g0w0(request: Request) -> xarray.Dataset:
    """E = ε + Z [Σ(ε) − Vxc], with Z = 1 / (1 − ∂Σ/∂ω), in the states of the start."""
    with revisit(request) as visit:
        stages, step = visit.stages, visit.step()
        frequencies = step.bands.levels.frequencies
        dielectric_oxw = stages.screening(step, visit.modes_q, len(frequencies.imaginary_w))
        diagonal_xskn = stages.self_energy(step, dielectric_oxw, visit.density).diagonal_xskn
        tabulated = not stages.problem.settings.exact
        above_skn, below_skn = (
            visit.correlation(step, Contour(frequencies, tabulated, shift))
            for shift in (_SLOPE_STEP, -_SLOPE_STEP)
        )
    # The head at q = 0 adds S′(0) to every state; it is taken from below zero, to second order.
    heads = [stages.heads(each) for each in dielectric_oxw[:, 0].T]
    weight_pw = imaginary_weights(frequencies.imaginary_w, _SLOPE_STEP * np.arange(3))
    head_p = weight_pw @ [each.screened - each.bare for each in heads]
    slope_skn = (above_skn - below_skn + head_p @ [3, -4, 1]) / (2 * _SLOPE_STEP)
    factor_skn = 1 / (1 - slope_skn)
    terms_xskn = np.zeros((len(TERMS), *visit.energy_skn.shape))
    for x, s, k in np.ndindex(terms_xskn.shape[:3]):
        count = visit.bands.levels.quasiparticles_k[k]
        terms_xskn[x, s, k] = visit.shared(diagonal_xskn[x, s, k, :count], s, k)
    correction_skn = terms_xskn[:3].sum(axis=0) - terms_xskn[3]
    dataset = _state_dataset(
        visit,
        visit.energy_skn + factor_skn * correction_skn,
        start_energy=in_ev(_STATES, visit.energy_skn - visit.filling.fermi),
        start_energy_zero=in_ev((), visit.filling.fermi),
        start_gap=in_ev((), visit.filling.gap),
        renormalisation=(_STATES, factor_skn),
        **{name: in_ev(_STATES, each) for name, each in zip(TERMS, terms_xskn, strict=True)},
    )
    return dataset.assign_attrs(method="G0W0")


def _attributes(visit: Revisit) -> dict[str, Any]:
    problem = visit.stages.problem
    fraction = problem.settings.fraction if visit.iteration else 0.0
    return {**described(problem, visit.iteration, fraction), "kmesh": list(problem.mesh.shape)}


def _state_dataset(visit: Revisit, energy_skn: np.ndarray, **variables: Any) -> xarray.Dataset:
    """Energies count from the highest occupied level of the mesh, or its Fermi level."""
    mesh, filling = visit.stages.problem.mesh, visit.fill(energy_skn)
    return xarray.Dataset(
        {
            "energy": in_ev(_STATES, energy_skn - filling.fermi),
            "energy_zero": in_ev((), filling.fermi),
            "gap": in_ev((), filling.gap),
            **variables,
            "kpoint": (("k", "axis"), mesh.kpoints_kx),
            "weight": ("k", mesh.weights_k),
        },
        attrs=_attributes(visit),
    )


def _within_limit(shape: Shape) -> Shape:
    """A density mesh may have more points than a GW step allows."""
    scale = min(1.0, (MOST_MESH_POINTS["kmesh"] / math.prod(shape)) ** (1 / 3))
    a, b, c = (max(1, int(n * scale + 1e-9)) for n in shape)
    return a, b, c

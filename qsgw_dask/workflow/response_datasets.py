"""What needs a GW step of its own after the run: ε(ω), lifetimes and one-shot G0W0 energies."""

import math
import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray
from ase.symbols import Symbols
from ase.units import _e, _hbar

from qsgw_dask.backend import to_host
from qsgw_dask.crystal.mesh import Shape
from qsgw_dask.crystal.symmetry import keeping_mesh, space_group
from qsgw_dask.hamiltonian.occupations import Filling, fill_tetrahedra, share_in_multiplets
from qsgw_dask.screening.frequencies import Frequencies, spectral_frequencies
from qsgw_dask.selfenergy.correlation import Contour, DecayContour, imaginary_weights
from qsgw_dask.selfenergy.static import TERMS
from qsgw_dask.settings import MOST_MESH_POINTS, Settings
from qsgw_dask.store.arrays import StoredArray
from qsgw_dask.store.run_store import RunStore
from qsgw_dask.units import HARTREE
from qsgw_dask.workflow.cluster import check_workers, cluster_resources, connect
from qsgw_dask.workflow.labels import in_ev
from qsgw_dask.workflow.local_cluster import local_resources
from qsgw_dask.workflow.modes_graph import Modes
from qsgw_dask.workflow.pairs import Step
from qsgw_dask.workflow.planner import plan_blocks
from qsgw_dask.workflow.problem import Problem, make_problem
from qsgw_dask.workflow.restore import snapshot, stored_problem
from qsgw_dask.workflow.runner import Runner
from qsgw_dask.workflow.selfenergy_graph import partial_graph
from qsgw_dask.workflow.stages import Stages
from qsgw_dask.workflow.states_graph import Bands
from qsgw_dask.workflow.tasks import constant, tree_sum

if TYPE_CHECKING:
    from distributed import Client

_OPTICS_TOP = 40 / HARTREE
_SLOPE_STEP = 0.01
_HBAR = _hbar / _e * 1e15  # eV fs
_STATES = "spin", "k", "band"
# The planner counts bins from their ratio alone; these give it as many as the finer meshes have.
_OPTICS_PLAN_RATIO = 1.012
_DECAY_PLAN_RATIO = 1.05


class Request(NamedTuple):
    """Of `settings`, only the mesh and the resources count; the physics is the store's."""

    store: RunStore
    iteration: int
    settings: Settings
    client: "Client | None"


@dataclass(frozen=True, eq=False)
class _Revisit:
    """A stored iteration's states on a chosen mesh, with the bases of their W."""

    stages: Stages
    bands: Bands
    modes_q: list[Modes]
    density: np.ndarray
    iteration: int

    def step(self, frequencies: Frequencies | None = None) -> Step:
        levels = replace(
            self.bands.levels, frequencies=frequencies or self.bands.levels.frequencies
        )
        [shared] = self.stages.runner.persist([constant("levels", levels)])
        return self.stages.step(Bands(self.bands.states_k, levels, shared), 0)

    @property
    def energy_skn(self) -> np.ndarray:
        """The bands that have a self-energy at every irreducible point."""
        levels = self.bands.levels
        return levels.energy_skn[:, : self.stages.problem.irreducible, : levels.followed]

    @cached_property
    def filling(self) -> Filling:
        return self.fill(self.energy_skn)

    def fill(self, energy_skn: np.ndarray) -> Filling:
        problem = self.stages.problem
        return fill_tetrahedra(
            np.sort(energy_skn), problem.cell.electrons, problem.mesh, problem.tetrahedra
        )

    def shared(self, diagonal_n: np.ndarray, spin: int, k: int) -> np.ndarray:
        """Each multiplet's mean, which does not depend on how its states were chosen."""
        energy_n = self.bands.levels.energy_skn[spin, k, : len(diagonal_n)]
        return share_in_multiplets(diagonal_n, energy_n, 0)[: self.bands.levels.followed]

    def correlation(self, step: Step, contour: Contour) -> np.ndarray:
        """The diagonal of the mesh sum for Σc; a multiplet's mean stands for the group average."""
        with self.stages.runner.stage("self_energy"):
            partials = list(chain.from_iterable(partial_graph(step, contour)))
            [partial] = self.stages.runner.compute([tree_sum("sum", partials)], partials)
        result_skn = np.zeros(self.energy_skn.shape)
        for (spin, k), sigma_xnn in partial.items():
            result_skn[spin, k] = self.shared(np.diag(to_host(sigma_xnn)[1]).real, spin, k)
        return result_skn

    def attributes(self) -> dict[str, Any]:
        """Those of the other results, and the mesh."""
        problem = self.stages.problem
        start = problem.settings.xc.upper()
        fraction = problem.settings.fraction if self.iteration else 0.0
        corrected = "QSGW" if fraction == 1 else f"QSGW{100 * fraction:g}"
        return {
            "formula": Symbols(problem.cell.crystal.numbers_a).get_chemical_formula("metal"),
            "method": corrected if fraction else start,
            "start": start,
            "iteration": self.iteration,
            "fraction": fraction,
            "spin_orbit": 0,
            "kmesh": list(problem.mesh.shape),
        }

    def state_dataset(self, energy_skn: np.ndarray, **variables: Any) -> xarray.Dataset:
        """Energies count from the highest occupied level of the mesh, or its Fermi level."""
        mesh, filling = self.stages.problem.mesh, self.fill(energy_skn)
        return xarray.Dataset(
            {
                "energy": in_ev(_STATES, energy_skn - filling.fermi),
                "energy_zero": in_ev((), filling.fermi),
                "gap": in_ev((), filling.gap),
                **variables,
                "kpoint": (("k", "axis"), mesh.kpoints_kx),
                "weight": ("k", mesh.weights_k),
            },
            attrs=self.attributes(),
        )


def optics(request: Request) -> xarray.Dataset:
    stored = request.store.attributes()["settings"]
    mesh = request.settings.kmesh or _within_limit(stored["density_kmesh"])
    request = request._replace(settings=replace(request.settings, kmesh=mesh))
    with _revisit(request, _OPTICS_PLAN_RATIO, offsets_only=True) as visit:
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
        attrs=visit.attributes(),
    )


def lifetimes(request: Request) -> xarray.Dataset:
    with _revisit(request, _DECAY_PLAN_RATIO) as visit:
        usual = visit.bands.levels.frequencies
        frequencies = spectral_frequencies(usual, 0.003, 1.06, usual.real_w[-1])
        step = visit.step(frequencies)
        visit.stages.screening(step, visit.modes_q)
        contour = DecayContour(frequencies, tabulated=False, edge=visit.filling.gap)
        width_skn = 2 * HARTREE * np.abs(visit.correlation(step, contour))
    with np.errstate(divide="ignore"):
        lifetime_skn = _HBAR / width_skn
    return visit.state_dataset(
        visit.energy_skn,
        linewidth=(_STATES, width_skn, {"units": "eV"}),
        rate=(_STATES, width_skn / _HBAR, {"units": "1/fs"}),
        lifetime=(_STATES, lifetime_skn, {"units": "fs"}),
    )


def g0w0(request: Request) -> xarray.Dataset:
    """E = ε + Z [Σ(ε) − Vxc], with Z = 1 / (1 − ∂Σ/∂ω), in the states of the start."""
    with _revisit(request) as visit:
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
    dataset = visit.state_dataset(
        visit.energy_skn + factor_skn * correction_skn,
        start_energy=in_ev(_STATES, visit.energy_skn - visit.filling.fermi),
        start_energy_zero=in_ev((), visit.filling.fermi),
        start_gap=in_ev((), visit.filling.gap),
        renormalisation=(_STATES, factor_skn),
        **{name: in_ev(_STATES, each) for name, each in zip(TERMS, terms_xskn, strict=True)},
    )
    return dataset.assign_attrs(method="G0W0")


def _within_limit(shape: Shape) -> Shape:
    """A density mesh may have more points than a GW step allows."""
    scale = min(1.0, (MOST_MESH_POINTS["kmesh"] / math.prod(shape)) ** (1 / 3))
    a, b, c = (max(1, int(n * scale + 1e-9)) for n in shape)
    return a, b, c


def _on_mesh(original: Problem, wanted: Settings) -> Problem:
    """The run's problem on another mesh, with no symmetry that the run's Hamiltonian lacks.

    That has the symmetry common to the run's two meshes. No density is found again, so the place
    of the density mesh goes to whichever of them is the less symmetric.
    """
    cell, stored = original.cell, original.settings
    group, shapes = space_group(cell.crystal), (original.mesh.shape, original.density_mesh.shape)
    common = keeping_mesh(keeping_mesh(group, shapes[0]), shapes[1])
    limiting = [each for each in shapes if len(keeping_mesh(group, each)) == len(common)]
    settings = replace(
        stored,
        kmesh=wanted.kmesh or original.mesh.shape,
        density_kmesh=(limiting or shapes)[0],
        symmetry=stored.symmetry and bool(limiting),
        workers=wanted.workers,
        memory=wanted.memory,
        scheduler=wanted.scheduler,
    )
    if settings.kmesh == stored.kmesh:
        settings = replace(settings, density_kmesh=stored.density_kmesh, symmetry=stored.symmetry)
    return make_problem(cell.crystal, settings, cell.cutoffs, cell.division)


@contextmanager
def _revisit(
    request: Request, bin_ratio: float | None = None, offsets_only: bool = False
) -> Iterator[_Revisit]:
    """The large arrays go to a store of their own: the run's may be read-only, or in use."""
    store, iteration, wanted, client = request
    original = stored_problem(store)
    stored = snapshot(store, original, iteration)
    problem = _on_mesh(original, wanted)
    settings, cell = problem.settings, problem.cell
    if offsets_only:
        problem = replace(problem, transfers=problem.transfers[problem.irreducible :])
    cutoffs = replace(cell.cutoffs, bin_ratio=bin_ratio or cell.cutoffs.bin_ratio)
    planned = replace(problem, cell=replace(cell, cutoffs=cutoffs))
    if client is None and settings.scheduler is None:
        plan_blocks(planned, *local_resources(settings))
    # Beside the run, other machines' workers see the folder too.
    beside = store.path.parent if os.access(store.path.parent, os.W_OK) else None
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=".qsgw-", dir=beside))
        scratch = RunStore(Path(folder))
        scratch.create({"reference_fermi": stored.reference_fermi})
        StoredArray(scratch.group("reference") / "density").save(stored.reference)
        connected = stack.enter_context(connect(settings, client))
        check_workers(connected, scratch.path)
        blocks = plan_blocks(planned, *cluster_resources(connected, settings))
        stages = Stages(Runner(connected), problem, blocks, scratch)
        stack.callback(stages.runner.release)
        given = stored.correction
        correction = None if given is None else stages.on_lattice(given, original.mesh)
        bands = stages.states(stored.density, correction)
        yield _Revisit(stages, bands, stages.product_bases(bands), stored.density, iteration)

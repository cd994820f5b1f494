"""A GW step on a stored iteration, on any mesh, that leaves the run as it is."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from qsgw_dask.crystal.symmetry import keeping_mesh, space_group
from qsgw_dask.device.backend import to_host
from qsgw_dask.dft.multiplets import share_in_multiplets
from qsgw_dask.dft.occupations import Filling, fill_tetrahedra
from qsgw_dask.io.store.levels import check_levels
from qsgw_dask.io.store.restore import save_reference, snapshot, stored_problem
from qsgw_dask.io.store.run_store import RunStore
from qsgw_dask.methods.problem import Problem, make_problem
from qsgw_dask.parallel.clusters.connection import (
    check_workers,
    cluster_resources,
    connect,
    is_local,
)
from qsgw_dask.parallel.clusters.local import local_resources
from qsgw_dask.parallel.graphs.modes import Modes
from qsgw_dask.parallel.graphs.pairs import Step
from qsgw_dask.parallel.graphs.selfenergy import partial_graph
from qsgw_dask.parallel.graphs.states import Bands
from qsgw_dask.parallel.planning.planner import plan_blocks
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.stages import Stages
from qsgw_dask.parallel.tasks import constant, tree_sum
from qsgw_dask.response.frequencies import Frequencies
from qsgw_dask.selfenergy.correlation import Contour
from qsgw_dask.settings import Settings

if TYPE_CHECKING:
    from distributed import Client


class Request(NamedTuple):
    """Of `settings`, only the mesh and the resources count; the physics is the store's."""

    store: RunStore
    iteration: int
    settings: Settings
    client: "Client | None"


@dataclass(frozen=True, eq=False)
class Revisit:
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
def revisit(
    request: Request, bin_ratio: float | None = None, offsets_only: bool = False
) -> Iterator[Revisit]:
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
    if is_local(settings, client):
        plan_blocks(planned, *local_resources(settings))
    # Beside the run, other machines' workers see the folder too.
    beside = store.path.parent if os.access(store.path.parent, os.W_OK) else None
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix=".qsgw-", dir=beside))
        scratch = RunStore(Path(folder))
        scratch.create({})
        save_reference(scratch, cell, stored.reference, stored.reference_fermi)
        connected = stack.enter_context(connect(settings, client))
        check_workers(connected, scratch.path)
        blocks = plan_blocks(planned, *cluster_resources(connected, settings))
        stages = Stages(Runner(connected), problem, blocks, scratch)
        stack.callback(stages.runner.release)
        given = stored.correction
        correction = None if given is None else stages.on_lattice(given, original.mesh)
        bands = stages.states(stored.density, correction)
        # Every mesh begins with Γ.
        check_levels(store, iteration, bands.levels.energy_skn[:, :1])
        yield Revisit(stages, bands, stages.product_bases(bands), stored.density, iteration)

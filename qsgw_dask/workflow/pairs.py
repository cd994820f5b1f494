"""What the screening and self-energy tasks share: batches of k at one q, and their blocks of Z."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any
from uuid import uuid4

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.backend import Array, like, to_device, to_host
from qsgw_dask.crystal.symmetry import Operation
from qsgw_dask.hamiltonian.bloch_space import BlochSpace, invariant_phase
from qsgw_dask.hamiltonian.states import States
from qsgw_dask.hamiltonian.waves import Waves
from qsgw_dask.products.coulomb import product_space
from qsgw_dask.products.matrix_elements import PairProducts, pair_products, sphere_couplings
from qsgw_dask.products.spheres import ProductBasis
from qsgw_dask.store.arrays import StoredArray
from qsgw_dask.workflow.planning.blocks import Blocks, batches
from qsgw_dask.workflow.problem import Problem
from qsgw_dask.workflow.resident import resident
from qsgw_dask.workflow.states_graph import Bands, Levels
from qsgw_dask.workflow.tasks import task


def _token() -> str:
    return uuid4().hex


@dataclass(frozen=True, eq=False)
class Context:
    """What every GW task of a run needs. `folder` is the store's group of large arrays."""

    problem: Problem
    products: ProductBasis
    blocks: Blocks
    folder: Path
    token: str = field(default_factory=_token)

    def array(self, *names: object) -> StoredArray:
        return StoredArray(self.folder.joinpath(*map(str, names)))

    def modes(self, q: int) -> StoredArray:
        """The functions that Π and W are held in at transfer q."""
        return self.array("coulomb" if self.problem.settings.exact else "modes", q)

    def space(self, q: int) -> BlochSpace:
        transfer = self.problem.transfers[q]
        return product_space(self.products, transfer.qpoint, transfer.conjugation)

    def on_device(self, host: np.ndarray) -> Array:
        """In the precision of the large products."""
        return to_device(like(host, np.empty(0, self.problem.dtype)), self.problem.settings.device)


@dataclass(frozen=True, eq=False)
class Pair:
    """The states at mesh point j and at j + q: those of the points `k` and `upper_k`, turned."""

    j: int
    weight: float
    k: int
    lower: States
    lower_turn: Operation
    upper_k: int
    upper: States
    upper_turn: Operation


@dataclass(frozen=True)
class Place:
    """Which pairs a task has: `members` count the inequivalent k of transfer q."""

    token: str
    iteration: int
    q: int
    spin: int
    members: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Batch:
    """The pairs of one task."""

    context: Context
    levels: Levels
    place: Place
    pairs: list[Pair]

    def products(self, pair: Pair, lowest: int) -> PairProducts:
        """The factors of Z for the `lowest` bands at k and all at k + q."""
        products = self.context.products
        masked = self._on_device(pair.lower.masked, "masked", pair.k)[:lowest]
        waves = self._on_device(pair.upper.waves, "waves", pair.upper_k)
        couplings_a = resident(
            "couplings", self.context.token, lambda: sphere_couplings(products, waves.plane_gn)
        )
        turned = self._turned(masked, pair.lower_turn), self._turned(waves, pair.upper_turn)
        return pair_products(products, couplings_a, self.space, *turned)

    def band_blocks(self, pair: Pair, lowest: int, first: int) -> list[slice]:
        """Blocks of the bands at k + q from `first` on, each with the planned number of pairs."""
        size = self.context.blocks.bands * max(1, self.levels.followed // lowest)
        return [
            slice(first + each.start, first + each.stop)
            for each in batches(len(pair.upper.energy_n) - first, size)
        ]

    def mixed_bands(self, others: slice) -> int:
        """How many bands at k have their Z with these `others` in the mixed basis at one time."""
        blocks = self.context.blocks
        return max(1, blocks.mixed * blocks.bands // max(blocks.bands, others.stop - others.start))

    def functions(self, stored: StoredArray) -> Array:
        """Stored functions as `project` takes them."""
        return self.context.on_device(self.space.coordinates(stored.read()).conj())

    def through_store(self, z_ntm: Array, use: str, pair: Pair, rows: slice) -> Array:
        """With `keep = ["z"]`, Z is written to the store and read back."""
        if "z" not in self.context.problem.settings.keep:
            return z_ntm
        name = f"{use}-q{self.place.q}-s{self.place.spin}-k{pair.j}-t{rows.start}"
        stored = self.context.array("z", self.place.iteration, name)
        stored.save(to_host(z_ntm), axes=("band", "other_band", "mode"))
        return self.context.on_device(stored.read())

    @cached_property
    def space(self) -> BlochSpace:
        return self.context.space(self.place.q)

    def _turned(self, waves: Waves, operation: Operation) -> Waves:
        factor = invariant_phase(self.space.conjugation, operation, waves.kpoint)
        return waves.rotate(self.context.products.model.layout, operation, factor)

    def _on_device(self, waves: Waves, name: str, k: int) -> Waves:
        """The states of the mesh stay for the whole step; those at an offset are used once."""
        problem = self.context.problem
        if problem.settings.device == "cpu" or k >= problem.irreducible:
            return waves.apply(self.context.on_device)
        held: dict[object, Waves] = resident("states", self.place.token, dict)
        if (key := (name, k, self.place.spin)) not in held:
            held[key] = waves.apply(self.context.on_device)
        return held[key]


@dataclass(frozen=True, eq=False)
class Step:
    """What the graphs of one GW step are built from; `context` is the workers' `Context`."""

    problem: Problem
    blocks: Blocks
    context: Delayed
    bands: Bands
    iteration: int
    token: str = field(default_factory=_token)

    def over_batches(
        self,
        name: str,
        function: Callable[..., Any],
        q: int,
        size: int,
        *arguments: Any,
        members: Sequence[int] | None = None,
    ) -> list[Delayed]:
        """One task `function(batch, *arguments)` for each spin and batch of `size` points k."""
        problem, transfer = self.problem, self.problem.transfers[q]
        members = range(len(transfer.reduced.irreducible_k)) if members is None else members
        tasks = []
        for rows in batches(len(members), size):
            own = tuple(members[rows.start : rows.stop])
            points = transfer.reduced.irreducible_k[list(own)]
            needed = np.union1d(problem.mesh.parent_j[points], transfer.upper_j[points])
            states = [self.bands.states_k[k] for k in needed]
            shared = self.context, self.bands.shared_levels, needed, states
            for spin in range(problem.cell.spins):
                place = Place(self.token, self.iteration, q, spin, own)
                tasks.append(task(name, _on_batch, function, *shared, place, *arguments))
        return tasks


def _on_batch(
    function: Callable[..., Any],
    context: Context,
    levels: Levels,
    needed: np.ndarray,
    states_ks: list[list[States]],
    place: Place,
    *arguments: Any,
) -> Any:
    mesh, transfer = context.problem.mesh, context.problem.transfers[place.q]
    states = dict(zip(needed.tolist(), states_ks, strict=True))
    weights_k, pairs = transfer.reduced.weights_k, []
    for member in place.members:
        j = int(transfer.reduced.irreducible_k[member])
        k, upper_k = int(mesh.parent_j[j]), int(transfer.upper_j[j])
        lower = k, states[k][place.spin], mesh.operations[mesh.operation_j[j]]
        upper = upper_k, states[upper_k][place.spin], mesh.operations[transfer.turn_j[j]]
        pairs.append(Pair(j, float(weights_k[member]), *lower, *upper))
    return function(Batch(context, levels, place, pairs), *arguments)

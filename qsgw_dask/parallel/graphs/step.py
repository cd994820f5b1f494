"""What the graphs of one GW step are built from, and its tasks over batches of pairs (k, q)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from operator import attrgetter
from typing import Any

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.batching import batches
from qsgw_dask.device.resident import resident
from qsgw_dask.dft.bloch_space import BlochSpace
from qsgw_dask.dft.states import States
from qsgw_dask.io.store.large_arrays import LargeArrays
from qsgw_dask.methods.levels import Levels
from qsgw_dask.methods.pairs import Batch, Pair, Tiles
from qsgw_dask.methods.problem import Problem
from qsgw_dask.parallel.graphs.states import HeldStates
from qsgw_dask.parallel.graphs.stored import KeptZ, StoredFunctions, new_token
from qsgw_dask.parallel.planning.blocks import Blocks, takes_all_states
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.parallel.tasks import DEVICE, HOST, task
from qsgw_dask.products.coulomb import product_space
from qsgw_dask.products.matrix_elements import Coupling, DenseCoupling, sphere_couplings
from qsgw_dask.products.spheres import ProductBasis


@dataclass(frozen=True, eq=False)
class Context:
    """What the workers hold for every GW task of a run."""

    job: Job
    products: ProductBasis
    token: str = field(default_factory=new_token)

    def space(self, q: int) -> BlochSpace:
        qpoint = self.job.problem.qpoints[q]
        return product_space(self.products, qpoint.vector, qpoint.conjugation)

    def couplings(self) -> list[Coupling | DenseCoupling]:
        def make() -> list[Coupling | DenseCoupling]:
            return sphere_couplings(self.products, self.job.placement.put(np.zeros(0, complex)))

        return resident("couplings", self.token, make)


@dataclass(frozen=True)
class Place:
    """Which pairs a task has: `members` count the inequivalent k at q-point q, or the points of the
    `whole` mesh. They may be those `reversed` in time."""

    q: int
    spin: int
    members: Sequence[int]
    tiles: Tiles
    whole: bool = False
    reversed: bool = False

    def pairs(self, problem: Problem, levels: Levels) -> list[Pair]:
        qpoint = problem.qpoints[self.q].signed[self.reversed]
        points_k, weights_k = qpoint.reduced.irreducible_k, qpoint.reduced.weights_k
        weights_k = problem.kramers * weights_k
        shared = problem, self.tiles, levels, qpoint, self.spin
        if self.whole:
            return [Pair(*shared, j, 1 / len(problem.mesh)) for j in self.members]
        return [Pair(*shared, int(points_k[x]), float(weights_k[x])) for x in self.members]


@dataclass(frozen=True, eq=False)
class Step:
    """`context` is the workers' `Context`, and `host_problem` the problem for those without a GPU.

    The arrays of the step go under its `number`. With `tensor`, it takes TF32.
    """

    job: Job
    blocks: Blocks
    context: Delayed
    host_problem: Delayed
    arrays: LargeArrays
    coulomb: StoredFunctions
    modes: StoredFunctions
    states: HeldStates
    number: int
    tensor: bool = False

    @property
    def shared_problem(self) -> Delayed:
        return task("problem", attrgetter("job.problem"), self.context)

    @cached_property
    def mesh_states(self) -> Delayed:
        return task("states", list, self.states.states_k[: self.job.problem.irreducible])

    def kept_z(self, use: str, q: int) -> KeptZ | None:
        if "z" not in self.job.keep:
            return None
        return KeptZ(self.arrays.z(self.number), use, q, self.modes.series[q].shape[1])

    def over_batches(
        self,
        name: str,
        function: Callable[..., Any],
        q: int,
        size: int,
        *arguments: Any,
        members: Sequence[int] | None = None,
        weigh: Sequence[Any] = (),
        watch: KeptZ | None = None,
        signs: int = 1,
    ) -> list[Delayed]:
        """One task `function(batch, *arguments)` for each spin and batch of `size` points k.

        `weigh` is a function and its further arguments, which give a pair its weights. Beside a
        GPU, each call of it is a task for the CPUs. Two `signs` add the pairs that are reversed.
        """
        problem, device, levels = self.job.problem, self.job.device, self.states.shared_levels
        qpoint, tiles = problem.qpoints[q], Tiles(device, self.blocks.bands, self.blocks.mixed)
        members = range(len(qpoint.reduced.irreducible_k)) if members is None else members

        def weights(place: Place) -> list[Delayed]:
            alone = (replace(place, members=(each,)) for each in place.members)
            given = self.host_problem, levels
            return [task("weights", _weigh, *given, each, *weigh, on=HOST) for each in alone]

        tasks = []
        needed: Sequence[int]
        states: Delayed | list[Delayed]
        for rows, sign in product(batches(len(members), size), range(signs)):
            own = members[rows.start : rows.stop]
            points = qpoint.reduced.irreducible_k[list(own)]
            used_k = np.union1d(problem.mesh.parent_j[points], qpoint.signed[sign].upper_j[points])
            on_mesh = used_k[-1] < problem.irreducible
            if on_mesh and takes_all_states(len(used_k), problem.irreducible):
                needed, states = range(problem.irreducible), self.mesh_states
            else:
                needed, states = tuple(used_k.tolist()), [self.states.states_k[k] for k in used_k]
            for spin in range(problem.cell.spins):
                place = Place(q, spin, own, tiles, reversed=bool(sign))
                found = weights(place) if weigh and device != "cpu" else []
                batch = self.context, levels, place, needed, states, self.tensor, watch
                given = [*batch], found, [*weigh], *arguments
                tasks.append(task(name, _on_batch, function, *given, on=DEVICE))
        return tasks

    def over_mesh(
        self, name: str, function: Callable[..., Any], q: int, spin: int, size: int, *arguments: Any
    ) -> list[Delayed]:
        """The same for one spin, and batches of all the points of the mesh, in their order."""
        problem, tasks = self.job.problem, []
        tiles = Tiles(self.job.device, self.blocks.bands, self.blocks.mixed)
        for points in batches(len(problem.mesh), size):
            used_k = np.union1d(problem.mesh.parent_j[points], problem.qpoints[q].upper_j[points])
            states = tuple(used_k.tolist()), [self.states.states_k[k] for k in used_k]
            place = Place(q, spin, points, tiles, whole=True)
            batch = [self.context, self.states.shared_levels, place, *states, False, None]
            tasks.append(task(name, _on_batch, function, batch, [], [], *arguments, on=DEVICE))
        return tasks


def _weigh(
    problem: Problem, levels: Levels, place: Place, weigh: Callable[..., Any], *arguments: Any
) -> Any:
    return weigh(*place.pairs(problem, levels), *arguments)


def _on_batch(
    function: Callable[..., Any], parts: list[Any], found: list[Any], weigh: list[Any], *more: Any
) -> Any:
    batch = _batch(*parts)
    weights = found or (weigh[0](pair, *weigh[1:]) for pair in batch.pairs)
    return function(replace(batch, weights=weights), *more)


def _batch(
    context: Context,
    levels: Levels,
    place: Place,
    needed: Sequence[int],
    states_ks: list[list[States]],
    tensor: bool,
    watch: KeptZ | None,
) -> Batch:
    states = {k: each[place.spin] for k, each in zip(needed, states_ks, strict=True)}
    pairs, space = place.pairs(context.job.problem, levels), context.space(place.q)
    return Batch(pairs, (), states, context.products, context.couplings(), space, tensor, watch)

"""What the screening and self-energy tasks share: batches of k at one q, and their blocks of Z."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.crystal.symmetry import Operation
from qsgw_dask.device.backend import Array, aligned, like, to_host
from qsgw_dask.device.resident import resident
from qsgw_dask.dft.bloch_space import BlochSpace, invariant_phase
from qsgw_dask.dft.states import States
from qsgw_dask.dft.waves import Waves
from qsgw_dask.methods.problem import Problem, Transfer
from qsgw_dask.parallel.graphs.context import Context, new_token
from qsgw_dask.parallel.graphs.states import Bands, Levels
from qsgw_dask.parallel.planning.blocks import Blocks, batches
from qsgw_dask.parallel.tasks import DEVICE, HOST, task
from qsgw_dask.products.matrix_elements import PairProducts, pair_products, sphere_couplings


@dataclass(frozen=True)
class Place:
    """Which pairs a task has: `members` count the inequivalent k of transfer q.

    With `tensor`, those of its products that can bear it go to a GPU's tensor cores.
    """

    token: str
    iteration: int
    q: int
    spin: int
    members: tuple[int, ...]
    tensor: bool = False


@dataclass(frozen=True, eq=False)
class Pair:
    """The bands at mesh point j and at j + q: those of the points `k` and `upper_k`, turned.

    It holds no waves, so a CPU beside the GPU can find its weights.
    """

    problem: Problem
    blocks: Blocks
    levels: Levels
    transfer: Transfer
    spin: int
    j: int
    weight: float

    @property
    def k(self) -> int:
        return int(self.problem.mesh.parent_j[self.j])

    @property
    def upper_k(self) -> int:
        return int(self.transfer.upper_j[self.j])

    @property
    def lower_turn(self) -> Operation:
        return self.problem.mesh.operations[self.problem.mesh.operation_j[self.j]]

    @property
    def upper_turn(self) -> Operation:
        return self.problem.mesh.operations[self.transfer.turn_j[self.j]]

    @property
    def lower_n(self) -> np.ndarray:
        return self.levels.all_ksn[self.k][self.spin]

    @property
    def upper_t(self) -> np.ndarray:
        return self.levels.all_ksn[self.upper_k][self.spin]

    def band_blocks(self, lowest: int, first: int, stop: int | None = None) -> list[slice]:
        """Blocks of the bands at k + q from `first` on, each with the planned number of pairs.

        On a GPU their ends are aligned, so that they take in a few more bands, or zeros.
        """
        step = aligned(1, self.problem.settings.device)
        size = self.blocks.bands * max(1, self.levels.followed // lowest)
        start, end = first // step, -(-(len(self.upper_t) if stop is None else stop) // step)
        return [
            slice(step * (start + each.start), step * (start + each.stop))
            for each in batches(end - start, max(1, size // step))
            if each
        ]


@dataclass(frozen=True, eq=False)
class Batch:
    """The pairs of one task, their states by k, and their weights as far as they are known."""

    context: Context
    levels: Levels
    place: Place
    states: dict[int, States]
    weights: Sequence[Any]

    @cached_property
    def pairs(self) -> list[Pair]:
        return _pairs(self.context.problem, self.context.blocks, self.levels, self.place)

    @cached_property
    def space(self) -> BlochSpace:
        return self.context.space(self.place.q)

    def weighed(self, weigh: Callable[..., Any], *arguments: Any) -> Iterator[tuple[Pair, Any]]:
        """Each pair with `weigh(pair, *arguments)`, unless other tasks have found that."""
        weights = self.weights or (weigh(pair, *arguments) for pair in self.pairs)
        return zip(self.pairs, weights, strict=True)

    def products(self, pair: Pair, lowest: int) -> PairProducts:
        """The factors of Z for the `lowest` bands at k and all at k + q, padded on a GPU."""
        products, device = self.context.products, self.context.device
        masked = self.states[pair.k].on_device(device)[1][:lowest]
        waves = self.states[pair.upper_k].on_device(device)[0]
        couplings_a = resident(
            "couplings", self.context.token, lambda: sphere_couplings(products, waves.plane_gn)
        )
        turned = self._turned(masked, pair.lower_turn), self._turned(waves, pair.upper_turn)
        return pair_products(products, couplings_a, self.space, *turned)

    def mixed_bands(self, others: slice) -> int:
        """How many bands at k have their Z with these `others` in the mixed basis at one time."""
        blocks = self.context.blocks
        return max(1, blocks.mixed * blocks.bands // max(blocks.bands, others.stop - others.start))

    def through_store(self, z_ntm: Array, use: str, pair: Pair, rows: slice, lowest: int) -> None:
        """With `keep = ["z"]`, Z is written to the store, without its padding, and read back."""
        context, place = self.context, self.place
        if "z" in context.problem.settings.keep:
            modes = context.array(context.modes, place.q).shape[1]
            own = slice(lowest), slice(len(pair.upper_t) - rows.start), slice(modes)
            name = f"{use}-q{place.q}-s{place.spin}-k{pair.j}-t{rows.start}"
            stored = context.array("z", place.iteration, name)
            stored.save(to_host(z_ntm[own]), axes=("band", "other_band", "mode"))
            z_ntm[own] = like(stored.read(), z_ntm)

    def _turned(self, waves: Waves, operation: Operation) -> Waves:
        factor = invariant_phase(self.space.conjugation, operation, waves.kpoint)
        waves = waves.padded(aligned(len(waves), self.context.device))
        return waves.rotate(self.context.products.model.layout, operation, factor)


@dataclass(frozen=True, eq=False)
class Step:
    """What the graphs of one GW step are built from.

    `context` is the workers' `Context`, and `host_problem` the problem for those without a GPU.
    """

    problem: Problem
    blocks: Blocks
    context: Delayed
    host_problem: Delayed
    bands: Bands
    iteration: int
    tensor: bool = False
    token: str = field(default_factory=new_token)

    def over_batches(
        self,
        name: str,
        function: Callable[..., Any],
        q: int,
        size: int,
        *arguments: Any,
        members: Sequence[int] | None = None,
        weigh: tuple[Any, ...] = (),
    ) -> list[Delayed]:
        """One task `function(batch, *arguments)` for each spin and batch of `size` points k.

        `weigh` is what that function gives `Batch.weighed`. Beside a GPU, each pair's call of it
        is a task for the CPUs.
        """
        problem, transfer = self.problem, self.problem.transfers[q]
        members = range(len(transfer.reduced.irreducible_k)) if members is None else members
        apart = bool(weigh) and problem.settings.device != "cpu"
        light = self.host_problem, self.blocks, self.bands.shared_levels
        tasks = []
        for rows in batches(len(members), size):
            own = tuple(members[rows.start : rows.stop])
            points = transfer.reduced.irreducible_k[list(own)]
            needed = np.union1d(problem.mesh.parent_j[points], transfer.upper_j[points])
            states = [self.bands.states_k[k] for k in needed]
            shared = self.context, self.bands.shared_levels, needed, states
            for spin in range(problem.cell.spins):
                place = Place(self.token, self.iteration, q, spin, own, self.tensor)
                weights = [
                    task("weights", _weigh, *light, replace(place, members=(x,)), *weigh, on=HOST)
                    for x in own * apart
                ]
                given = *shared, place, weights, *arguments
                tasks.append(task(name, _on_batch, function, *given, on=DEVICE))
        return tasks


def _pairs(problem: Problem, blocks: Blocks, levels: Levels, place: Place) -> list[Pair]:
    transfer = problem.transfers[place.q]
    points_k, weights_k = (
        transfer.reduced.irreducible_k.tolist(),
        transfer.reduced.weights_k.tolist(),
    )
    shared = problem, blocks, levels, transfer, place.spin
    return [Pair(*shared, points_k[each], weights_k[each]) for each in place.members]


def _weigh(
    problem: Problem,
    blocks: Blocks,
    levels: Levels,
    place: Place,
    weigh: Callable[..., Any],
    *arguments: Any,
) -> Any:
    return weigh(*_pairs(problem, blocks, levels, place), *arguments)


def _on_batch(
    function: Callable[..., Any],
    context: Context,
    levels: Levels,
    needed: np.ndarray,
    states_ks: list[list[States]],
    place: Place,
    weights: list[Any],
    *arguments: Any,
) -> Any:
    states = {k: each[place.spin] for k, each in zip(needed.tolist(), states_ks, strict=True)}
    return function(Batch(context, levels, place, states, weights), *arguments)

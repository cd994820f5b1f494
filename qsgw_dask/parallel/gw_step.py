"""One GW step as graphs of tasks. It goes on from whatever an earlier command has stored of it."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, compress

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.device.backend import to_host
from qsgw_dask.dft.gauge import fingerprint, same_gauge
from qsgw_dask.dft.states import States
from qsgw_dask.errors import CalculationError
from qsgw_dask.io.store.arrays import Labelled
from qsgw_dask.io.store.large_arrays import Series
from qsgw_dask.methods.sigma_sum import Partial
from qsgw_dask.methods.static_sigma import StaticSelfEnergy, largest_shift
from qsgw_dask.parallel.graphs.ladders import ladders_graph
from qsgw_dask.parallel.graphs.localised import localised_graph
from qsgw_dask.parallel.graphs.modes import Modes
from qsgw_dask.parallel.graphs.screening import screening_graph
from qsgw_dask.parallel.graphs.selfenergy import partial_graph, selfenergy_graph
from qsgw_dask.parallel.graphs.step import Step
from qsgw_dask.parallel.graphs.stored import StoredW
from qsgw_dask.parallel.runner import Runner
from qsgw_dask.parallel.solver import Solver
from qsgw_dask.parallel.tasks import DEVICE, task, tree_sum
from qsgw_dask.products.localised import Localised
from qsgw_dask.response.band_window import BandWindow
from qsgw_dask.response.frequencies import Frequencies
from qsgw_dask.response.offset_gamma import DOPED_FREQUENCIES, Head
from qsgw_dask.response.screened import ScreenedInteraction
from qsgw_dask.selfenergy.correction import Correction
from qsgw_dask.selfenergy.correlation import Contour

_MOST_ATTEMPTS = 3


@dataclass(eq=False, repr=False)
class ParallelStep:
    """The `GWStep` of `methods`."""

    solver: Solver
    step: Step
    frequencies: Frequencies
    modes_q: Mapping[int, Modes]
    core_exchange: Delayed
    make_draft: Callable[[], "ParallelStep"]

    def __post_init__(self) -> None:
        self.runner = self.solver.runner
        self.problem, self.levels = self.step.job.problem, self.step.states.levels
        self._drafted: tuple[ParallelStep, StaticSelfEnergy] | None = None

    def screened_interaction(
        self,
        head_frequencies: int = 1,
        only: Sequence[int] | None = None,
        poles_q: Mapping[int, list[Delayed]] | None = None,
    ) -> ScreenedInteraction:
        step, problem, frequencies = self.step, self.problem, self.frequencies
        arrays, number = step.arrays, step.number
        if self.levels.carrier_screening:
            head_frequencies = max(head_frequencies, min(DOPED_FREQUENCIES, len(frequencies)))
        qpoints = range(len(problem.qpoints)) if only is None else only
        # The cycle needs only the Hermitian part, unless it lacks time reversal. Lifetimes, on
        # their positive spectrum, need more.
        hermitian = not ("w" in step.job.keep or frequencies.positive or frequencies.signs == 2)
        series = arrays.w(number, hermitian)
        storage = StoredW(series, step.job.placement, hermitian, step.blocks.frequencies)
        with self.runner.stage("screening"):
            done = finished(self.runner, series, qpoints, len(frequencies))
            done |= finished(self.runner, arrays.epsilon(number), qpoints, head_frequencies)
            # The blocks may have other sizes now, so a χ0 that was begun is of no use.
            arrays.chi0(number).empty()
            if "z" in step.job.keep:
                arrays.z(number).empty()
            modes_q = {q: self.modes_q[q] for q in qpoints}
            given = frequencies, modes_q, storage, head_frequencies, done, poles_q
            dielectric, written, partials = screening_graph(step, *given)
            found = self.runner.compute(dielectric + written, partials)[: len(dielectric)]
        zone, carriers = (problem.mesh.shape, problem.offsets), self.levels.carrier_screening
        head = Head(problem.cell.crystal, *zone, np.array(found), frequencies.imaginary_w, carriers)
        return ScreenedInteraction(step.modes, frequencies, head, storage)

    def with_ladders(self, windows_s: Sequence[BandWindow]) -> ScreenedInteraction:
        static = self.static()
        with self.runner.stage("ladders"), self.in_one_gauge(static.step.arrays.pairs(0)):
            rungs = static.screened_interaction()
            poles_q = ladders_graph(self.step, rungs, windows_s, self.modes_q)
            held = iter(self.runner.finish([*chain.from_iterable(poles_q.values())]))
            poles_q = {q: [next(held) for _ in windows_s] for q in poles_q}
        self.step.arrays.remove("static")
        return self.screened_interaction(poles_q=poles_q)

    def static(self) -> "ParallelStep":
        """The same step at zero frequency alone, with arrays of its own."""
        job, arrays = replace(self.step.job, keep=()), self.step.arrays.apart("static")
        step = replace(self.step, job=job, arrays=arrays)
        return replace(self, step=step, frequencies=self.frequencies.static)

    @contextmanager
    def in_one_gauge(self, stored: Series) -> Iterator[None]:
        """For tasks that join matrices between these states, and may leave some `stored`."""
        self._continues_gauge(stored)
        yield
        if not self._continues_gauge(stored):
            raise CalculationError("a lost worker's states came back with other phases; try again")

    def leaving_out(self, share_skn: np.ndarray) -> "ParallelStep":
        levels = replace(self.levels, left_out_skn=share_skn)
        shared = self.solver.share("levels", levels)
        states = replace(self.step.states, levels=levels, shared_levels=shared)
        return replace(self, step=replace(self.step, states=states, number=self.step.number + 1))

    def between_localised(
        self, functions: Localised, screened: Sequence[ScreenedInteraction]
    ) -> np.ndarray:
        with self.runner.stage("on_site"):
            shared = self.solver.share("localised", functions)
            total, partials = localised_graph(self.step, shared, screened)
            [found_xwpp] = self.runner.compute([total], partials)
        return found_xwpp

    def static_self_energy(
        self, w: ScreenedInteraction, only: Sequence[int] | None = None
    ) -> StaticSelfEnergy:
        """The stored shares of Σ are matrices between states, which a later command solves for
        again, and so does the worker that replaces a lost one."""
        self._continues_gauge(stored := self.step.arrays.sigma(self.step.number))
        for _ in range(_MOST_ATTEMPTS):
            sigma = self._sum_self_energy(w, only)
            if self._continues_gauge(stored):
                return sigma
        raise CalculationError("stage 'self_energy' failed: the workers keep losing its states")

    def draft(self) -> StaticSelfEnergy:
        if self._drafted is None:
            small = self.make_draft()
            with self.runner.stage("draft"):
                self._drafted = small, small.static_self_energy(small.screened_interaction())
        return self._drafted[1]

    def on_few_q(self) -> tuple[StaticSelfEnergy, StaticSelfEnergy]:
        """Whatever this step and its draft have summed already is read from the store."""
        self.draft()
        assert self._drafted is not None
        few = self.problem.few_q
        full, small = (
            each.static_self_energy(each.screened_interaction(only=few), few)
            for each in (self, self._drafted[0])
        )
        return full, small

    def correlation(self, w: ScreenedInteraction, contour: Contour) -> np.ndarray:
        """A multiplet's mean stands for the average over the little group."""
        with self.runner.stage("self_energy"):
            parts_q = partial_graph(self.step, w, contour, self.problem.summed)
            partials = list(chain.from_iterable(parts_q.values()))
            total = task("diagonals", _diagonals, tree_sum("sum", partials, DEVICE))
            [diagonals] = self.runner.compute([total], partials)
        result_skn = np.zeros(self.levels.followed_skn.shape)
        for place, diagonal_n in diagonals.items():
            result_skn[place] = self.levels.multiplet_means(diagonal_n, *place)
        return result_skn

    def largest_shift(self, difference: Correction) -> float:
        states, bases = self.step.states, self.solver.bases
        shared = self.solver.model, states.shared_levels, difference.constant_s
        with self.runner.stage("change"), self.solver.inputs.temporary("change") as inputs:
            sent = (inputs.send("ΔVxc", each) for each in difference.matrix_skcc.swapaxes(0, 1))
            points = zip(sent, bases, states.states_k, strict=False)
            shifts = [task("change", largest_shift, *shared, *each, on=DEVICE) for each in points]
            return float(max(self.runner.compute(shifts)))

    def _sum_self_energy(
        self, w: ScreenedInteraction, only: Sequence[int] | None
    ) -> StaticSelfEnergy:
        step, solver = self.step, self.solver
        with self.runner.stage("self_energy"):
            qpoints = self.problem.summed if only is None else only
            done = finished(self.runner, step.arrays.sigma(step.number), qpoints)
            given = solver.model, solver.bases, self.core_exchange
            graph, partials = selfenergy_graph(step, w, *given, done, only)
            [sigma] = self.runner.compute([graph], partials)
            self.runner.release()
        return sigma

    def _continues_gauge(self, stored: Series) -> bool:
        """If not, the stored shares are dropped, and the present gauge is recorded."""
        states_k = self.step.states.states_k[: self.problem.irreducible]
        present_xn = np.hstack(self.runner.compute([task("gauge", _gauge, x) for x in states_k]))
        if stored["gauge"].is_whole() and same_gauge(stored["gauge"].read(), present_xn):
            return True
        stored.root.remove(stored.name)
        stored.root.save(stored.name, {"gauge": Labelled(present_xn, ("probe", "state"))})
        return False


def finished(
    runner: Runner, series: Series, qpoints: Sequence[int], length: int | None = None
) -> set[int]:
    """The q-points whose array an earlier command has completed; the others lose theirs."""
    series.prepare()
    begun = [q for q in qpoints if series[q].path.exists()]
    checks = [task("verify", series[q].is_whole, length) for q in begun]
    done = set(compress(begun, runner.compute(checks))) if begun else set()
    for q in set(begun) - done:
        series.remove(q)
    return done


def _gauge(states_s: list[States]) -> np.ndarray:
    return np.hstack([fingerprint(x.masked.stacked(x.masked.sphere_un)) for x in states_s])


def _diagonals(partial: Partial) -> dict[tuple[int, int], np.ndarray]:
    return {place: np.diag(to_host(sigma_xnn)[1]).real for place, sigma_xnn in partial.items()}

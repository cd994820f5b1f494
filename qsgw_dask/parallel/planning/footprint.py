"""Upper estimates of a worker's memory, or of its GPU's, in bytes."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qsgw_dask.dft.grid import ROWS_AT_ONCE
from qsgw_dask.methods.problem import Problem
from qsgw_dask.methods.sizes import Sizes
from qsgw_dask.parallel.planning.blocks import Blocks
from qsgw_dask.parallel.planning.costs import route_of
from qsgw_dask.parallel.planning.job import Job
from qsgw_dask.products.coulomb import WAVES_AT_ONCE
from qsgw_dask.products.interstitial import GATHER_SIZE, Route

# Results of tasks beyond this share of a worker's memory wait on disk.
RESULT_SHARE = 0.25
TABLE_NODES = 15  # that a contour has more than W has frequencies
_INTERPRETER = 450e6  # with the freed memory that the allocator keeps
_MODE_MARGIN = 1.15


@dataclass(frozen=True, eq=False)
class Footprint:
    job: Job

    @property
    def problem(self) -> Problem:
        return self.job.problem

    @property
    def sizes(self) -> Sizes:
        return self.job.sizes

    def peak(self, blocks: Blocks, memory: float) -> float:
        """Of a worker that is allowed `memory`."""
        return max(self.peaks(blocks, memory))

    def peaks(self, blocks: Blocks, memory: float) -> list[float]:
        """During each kind of task. Its inputs are among the results that are held."""
        held = min(self.results(blocks), RESULT_SHARE * memory)
        return [self.fixed + max(inputs, held) + own for inputs, own in self.tasks(blocks).values()]

    def least(self, blocks: Blocks) -> float:
        """The least `memory` that is not exceeded."""
        busy = self.fixed + max(own for _, own in self.tasks(blocks).values())
        with_results = min(busy / (1 - RESULT_SHARE), busy + self.results(blocks))
        return max(self.peak(blocks, 0), with_results)

    @cached_property
    def fixed(self) -> float:
        """The interpreter and the tables of the cell."""
        cell = self.problem.cell
        harmonics, atoms = (cell.cutoffs.lmax + 1) ** 2, len(cell.species_a)
        tables = 32 * len(cell.grid.length_g) * (harmonics + atoms) + 100 * len(cell.grid.step)
        return _INTERPRETER + tables

    @cached_property
    def basis(self) -> float:
        """At one k."""
        return self._waves + 16 * self.sizes.bands**2

    @cached_property
    def states(self) -> float:
        """At one k of the Σ mesh."""
        sizes = self.sizes
        masked = self._item * sizes.quasiparticles * (sizes.masked_waves + sizes.sphere_functions)
        return self.problem.cell.spins * (self.basis + masked)

    def results(self, blocks: Blocks) -> float:
        """All that the run keeps between tasks, as if one worker held it."""
        problem, sizes = self.problem, self.sizes
        per_point = self.basis + 32 * problem.cell.spins * sizes.bands**2
        total = problem.density_points * per_point
        total += len(problem.kpoints_kx) * self.basis + 2 * problem.irreducible * self.states
        if not self.job.gw:
            return total
        shifted = 2 * (len(problem.kpoints_kx) - problem.irreducible) * problem.cell.spins
        return total + shifted * self.basis + 6 * (self._spectrum(blocks) + self._sigma)

    def tasks(self, blocks: Blocks) -> dict[str, tuple[float, float]]:
        """The largest task of each kind: its inputs, and its temporaries with its result."""
        problem, sizes = self.problem, self.sizes
        cell, bands, planes = problem.cell, sizes.bands, sizes.plane_waves
        double = 16 * bands * (planes + sizes.sphere_functions)
        batch = blocks.kpoints * (self.basis + 32 * cell.spins * bands**2)
        inside = cell.spins * sizes.occupied * sizes.sphere_functions
        strips = 48 * min(sizes.masked_waves, ROWS_AT_ONCE[self._device]) * planes + 100 * bands**2
        fields = 100 * cell.spins * len(cell.grid.step) + 3000 * len(cell.grid.length_g)
        found = {
            "basis": (0.0, batch + 48 * planes**2 + 4 * double + 100 * bands**2),
            "potential": (0.0, fields),
            "density": (batch, 4 * self._waves + 48 * blocks.kpoints * inside + strips),
            "states": (self.basis, 3 * self.states + strips),
        }
        return found | self._gw_tasks(blocks) if self.job.gw else found

    def _gw_tasks(self, blocks: Blocks) -> dict[str, tuple[float, float]]:
        problem, sizes, modes, real = self.problem, self.sizes, self._modes, self._z_item
        low, products = sizes.quasiparticles, sizes.products
        bands, spectrum = min(blocks.bands, sizes.bands), self._spectrum(blocks)
        chunk = self._item * min(blocks.frequencies, sizes.frequencies) * modes**2
        contour = min(blocks.contour, sizes.frequencies + TABLE_NODES)
        # These stay on the worker from one task of Σ to the next.
        held = real * (2 * products**2 + contour * modes**2)
        loading = real * min(contour + 14, sizes.frequencies) * modes**2 + 3 * chunk
        bare = 2 * real * low * min(bands, 1.2 * sizes.occupied) * products
        entries = 100 * low * sizes.bands * (2 if problem.numerics.tabulated else 14)
        block = real * low * bands * modes
        # On a GPU the occupied bands have blocks of their own.
        alone = block * (min(1, 1.2 * sizes.occupied / bands) if self._device == "gpu" else 2.5)
        summing = self._pair(blocks, bands, real) + max(2.5 * block, alone + bare) + entries
        multipoles, waves = 81 * len(problem.cell.species_a), WAVES_AT_ONCE[self._device]
        tables = 2000 * len(problem.cell.grid.length_g)
        # Without a conjugation, as at some offset points, Z is complex but Π has only one bin.
        offset = real if all(each.conjugation for each in problem.qpoints) else self._item
        # A set of functions is in double precision as it comes from the store.
        functions = 32 * products**2
        with_bins = self._transitions(blocks, real, modes) + spectrum
        return {
            "coulomb": (0, 16 * (6 * products**2 + 3 * multipoles * (waves + products)) + tables),
            "strength": (
                self._batch(blocks.pairs),
                self._transitions(blocks, offset, 0) + 3 * offset * products**2,
            ),
            "spectrum": (
                self._batch(blocks.spectra),
                max(functions, with_bins, self._transitions(blocks, offset, modes)),
            ),
            "sum": (3 * spectrum, 2 * spectrum),
            "Hilbert": (spectrum, spectrum + 3 * chunk),
            "W": (spectrum * (blocks.modes >= modes), 6 * chunk + 64 * modes**2),
            "sigma": (self._batch(blocks.pairs), held + max(functions, loading, summing)),
            "static": (3 * self._sigma + self.states, held + 2 * self._sigma + 2 * self.states),
        }

    def _batch(self, pairs: int) -> float:
        """The states at k and k + q; those beside Γ are not on the mesh."""
        problem = self.problem
        shifted = min(pairs, len(problem.mesh)) * problem.cell.spins * self.basis
        return min(2 * pairs, problem.irreducible) * self.states + shifted

    def _pair(self, blocks: Blocks, bands: int, item: int) -> float:
        """The turned and sliced states of one pair, and a block of Z in the mixed basis."""
        sizes, route = self.sizes, self._route
        mixed = min(blocks.mixed, sizes.quasiparticles)
        if route.axis is None:
            gathered, copies = 2.0 * item * GATHER_SIZE[self._device], 1.5
        else:
            gathered, copies = item * mixed * route.operations / (2 if route.real else 8), 4
        block = copies * item * sizes.products * mixed * bands
        return 4 * self.states / self.problem.cell.spins + gathered + block

    def _transitions(self, blocks: Blocks, item: int, modes: float) -> float:
        """For Π: a block of Z, those that wait for their bins, and the tetrahedron weights."""
        sizes = self.sizes
        bands = min(sizes.bands, blocks.bands * max(1, sizes.quasiparticles // sizes.occupied))
        block = sizes.occupied * bands
        waiting = min(
            blocks.spectra * sizes.occupied * sizes.bands,
            blocks.bands * sizes.quasiparticles + block,
        )
        if self._device == "gpu":
            waiting = 2 * block
        weights = 32 * sizes.occupied * sizes.bands * sizes.bins
        return self._pair(blocks, bands, item) + weights + 1.5 * item * waiting * modes

    def _spectrum(self, blocks: Blocks) -> float:
        """A partial Im Π."""
        return self._z_item * self.sizes.bins * min(blocks.modes, self._modes) * self._modes

    @property
    def _device(self) -> str:
        return self.job.device

    @cached_property
    def _route(self) -> Route:
        return route_of(self.problem, self.problem.qpoints[0])

    @cached_property
    def _sigma(self) -> float:
        """One q-point's share of Σ at every k."""
        problem = self.problem
        return 32 * problem.cell.spins * problem.irreducible * self.sizes.quasiparticles**2

    @cached_property
    def _waves(self) -> float:
        sizes = self.sizes
        return self._item * sizes.bands * (sizes.plane_waves + sizes.sphere_functions)

    @cached_property
    def _modes(self) -> float:
        return min(self.sizes.products, _MODE_MARGIN * self.sizes.modes)

    @cached_property
    def _item(self) -> int:
        return np.dtype(self.problem.numerics.dtype).itemsize

    @cached_property
    def _z_item(self) -> int:
        return self._item if self.problem.conjugation is None else self._item // 2


class DeviceFootprint(Footprint):
    """Of a GPU. Results wait on the host, all but a few partial sums."""

    def peaks(self, blocks: Blocks, memory: float) -> list[float]:
        spectra = 2 * self._spectrum(blocks) + self._sigma
        waiting = {"spectrum": spectra, "sum": 2 * spectra, "Hilbert": spectra, "W": spectra}
        tasks = self.tasks(blocks).items()
        return [self.fixed + waiting.get(name, 0) + own for name, (_, own) in tasks]

    def least(self, blocks: Blocks) -> float:
        return self.peak(blocks, 0)


def footprint_of(job: Job) -> Footprint:
    return Footprint(job) if job.device == "cpu" else DeviceFootprint(job)

"""Wc at one q, on its way from the screening tasks to those of the self-energy.

It always goes to the store, where any worker and any later command finds it. The GPU that made a
block keeps it too, if there is room.
"""

from dataclasses import dataclass

import numpy as np

from qsgw_dask.device.backend import Array, to_host
from qsgw_dask.io.store.arrays import StoredArray
from qsgw_dask.methods.problem import Problem
from qsgw_dask.parallel.graphs.context import Context
from qsgw_dask.response.chi0 import packed_hermitian, unpacked_hermitian
from qsgw_dask.response.frequencies import Frequencies

_WHOLE, _HERMITIAN = "w", "hermitian_w"


def w_name(problem: Problem, frequencies: Frequencies) -> str:
    """The cycle needs only the Hermitian part. Lifetimes, on their positive spectrum, need more."""
    return _WHOLE if "w" in problem.settings.keep or frequencies.positive else _HERMITIAN


def create_matrices(
    array: StoredArray, points_w: np.ndarray, modes: int, chunks: tuple[int, int], dtype: np.dtype
) -> None:
    """A matrix for each frequency, in chunks of so many frequencies and rows."""
    # A second try must not wipe what other tasks have written since the first.
    if not array.exists:
        attributes = {"real": points_w.real.tolist(), "imaginary": points_w.imag.tolist()}
        axes = "frequency", "mode", "other_mode"
        array.create((len(points_w), modes, modes), dtype, (*chunks, modes), axes, attributes)


@dataclass(frozen=True, eq=False)
class StoredW:
    """`token` names the GW step."""

    context: Context
    frequencies: Frequencies
    token: str
    iteration: int
    q: int

    @property
    def array(self) -> StoredArray:
        return self.context.array(self._name, self.iteration, self.q)

    def create(self, modes: int) -> None:
        dtype = np.dtype(self.context.problem.dtype)
        dtype = dtype if self._name == _WHOLE else np.finfo(dtype).dtype
        chunks = self.context.blocks.frequencies, modes
        create_matrices(self.array, self.frequencies.points_w, modes, chunks, dtype)

    def pack(self, block: slice, screened_wmm: Array) -> np.ndarray:
        """What the store takes for one ω-block."""
        packed_wmm = screened_wmm if self._name == _WHOLE else packed_hermitian(screened_wmm)
        self.context.keep(self._key(block), packed_wmm)
        return to_host(packed_wmm)

    def read(self, block: slice) -> Array:
        """One packed ω-block, on the device."""
        context = self.context
        return context.kept(self._key(block), lambda: context.on_device(self.array.read(block)))

    def unpack(self, packed_wmm: Array) -> Array:
        return packed_wmm if self._name == _WHOLE else unpacked_hermitian(packed_wmm)

    @property
    def _name(self) -> str:
        return w_name(self.context.problem, self.frequencies)

    def _key(self, block: slice) -> tuple[object, ...]:
        return "w", self.token, self.q, block.start

"""The spectral function Im χ0 (the paper's Im Π) as a weighted sum of pair products (Eq. 15)."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import repeat
from typing import NamedTuple

import numpy as np

from qsgw_dask.batching import chunks
from qsgw_dask.device.backend import Array, add_gram, array_namespace, from_upper, matmul, take_rows
from qsgw_dask.dft.sizes import Cost, Workload
from qsgw_dask.products.matrix_elements import MatrixElements, Projection, projection_cost
from qsgw_dask.products.weights import LONGEST_RUN, BlockWeights, SortedWeights, Weights

_NEGLIGIBLE = 1e-9
_ELEMENTS_AT_ONCE = 2**21


class TransitionWeights(NamedTuple):
    """For the transitions from the `lowest` bands: the roots of their weights, and for the optics
    of a metal further factors on the head."""

    lowest: int
    amplitudes: SortedWeights
    heads: SortedWeights | None = None


@dataclass(frozen=True, eq=False)
class Transitions:
    """A block of Z with the roots of its weights. `head_x` is a further factor on Z[p, 0]."""

    z_pm: Array
    amplitudes: BlockWeights
    head_x: Array | None = None

    def weighted(self, entries: slice) -> Array:
        own = self.amplitudes
        rows_pm = take_rows(self.z_pm, own.pair_x[entries], own.weight_x[entries])
        if self.head_x is not None:
            rows_pm[:, 0] *= self.head_x[entries]
        return rows_pm


def amplitudes(weight_ntj: np.ndarray, first: int = 0) -> Weights:
    """The roots of the weights that matter; t counts from band `first`."""
    if not np.isfinite(largest := weight_ntj.max(initial=0.0)):
        raise FloatingPointError("the weights of the transitions are not finite")
    n_x, t_x, j_x = np.nonzero(_NEGLIGIBLE * largest < weight_ntj)
    return Weights(n_x, first + t_x, j_x, np.sqrt(weight_ntj[n_x, t_x, j_x]))


def im_chi0(
    pairs: Iterable[tuple[MatrixElements, TransitionWeights]],
    modes: Projection,
    bins: int,
    rows: slice = slice(0, None),
    room: int = 0,
) -> Array:
    """These rows of Im χ0[j, μ, ν] = Σ_{k,n,t} w[n, t, j] Z[n, t, μ] Z*[n, t, ν].

    Up to `room` transitions wait for others, which makes the product of each bin longer.
    """
    model_im, waiting = modes.conjugate_im, []
    shape = bins, len(range(model_im.shape[1])[rows]), model_im.shape[1]
    total_jmm = array_namespace(model_im).zeros(shape, dtype=model_im.dtype)
    for z, (_, weights, heads) in pairs:
        factors = repeat(None) if heads is None else (x.weight_x for x in heads.like(model_im))
        amplitudes_b = weights.like(model_im)
        for bands, own, head_x in zip(weights.blocks, amplitudes_b, factors, strict=False):
            [z_ntm] = z([modes._replace(bands=bands.stop - bands.start)], bands)
            waiting.append(Transitions(z_ntm.reshape(-1, shape[2]), own, head_x))
            del z_ntm
            if sum(len(each.z_pm) for each in waiting) >= room:
                add_im_chi0(total_jmm, waiting, rows.start, modes.tensor)
                waiting.clear()
        del z
    add_im_chi0(total_jmm, waiting, rows.start, modes.tensor)
    return total_jmm


def im_chi0_cost(work: Workload, transitions: int, rows: int, bins: int = 2) -> Cost:
    """Each transition is in at least `bins`. A run is weighted, joined on a CPU, and conjugated."""
    runs = 3 * min(transitions, LONGEST_RUN) if work.device == "cpu" else 2 * transitions
    operations = work.term * transitions * bins * work.modes**2 / 2
    memory = work.z_item * work.modes * (work.products + runs + (work.bins + 1) * rows)
    return projection_cost(work, transitions, work.modes) + Cost(operations, memory)


def completed(im_chi0_jmm: Array, modes: int) -> Array:
    """Without its padding. If it has all rows, only its upper triangles were summed."""
    if im_chi0_jmm.shape[1] < im_chi0_jmm.shape[2]:
        return im_chi0_jmm[:, :, :modes]
    upper_jmm = im_chi0_jmm[:, :modes, :modes]
    whole_jmm = array_namespace(upper_jmm).empty(upper_jmm.shape, dtype=upper_jmm.dtype)
    for bins in chunks(len(upper_jmm), max(1, _ELEMENTS_AT_ONCE // modes**2)):
        whole_jmm[bins] = from_upper(upper_jmm[bins])
    return whole_jmm


def completion_memory(work: Workload) -> float:
    """The result, and four arrays in `from_upper`."""
    whole = work.bins * work.modes**2
    return work.z_item * (whole + 4 * min(whole, max(_ELEMENTS_AT_ONCE, work.modes**2)))


def add_im_chi0(
    im_chi0_jmm: Array, blocks: Sequence[Transitions], first: int = 0, tensor: bool = False
) -> None:
    """Add Σ_p w[p, j] Z[p, μ] Z*[p, ν] to each bin j, whose rows are the μ from `first` on.

    If the bins hold all rows, only their upper triangles are added to.
    """
    height, modes = im_chi0_jmm.shape[1:]
    bins = defaultdict(list)
    for block in blocks:
        for j, entries in block.amplitudes.runs():
            bins[j].append((block, entries))
    for j, members in bins.items():
        for part_pm in _joined(block.weighted(entries) for block, entries in members):
            if height == modes:
                add_gram(im_chi0_jmm[j], part_pm, tensor)
            else:
                rows_mp = part_pm[:, first : first + height].T
                im_chi0_jmm[j] += matmul(rows_mp, part_pm.conj(), tensor=tensor)


def _joined(parts: Iterable[Array]) -> Iterator[Array]:
    """The same rows, with short parts joined until they are long enough for BLAS."""
    waiting: list[Array] = []
    for part in parts:
        if waiting and sum(map(len, waiting)) + len(part) > LONGEST_RUN:
            yield _concat(waiting)
            waiting = []
        waiting.append(part)
    yield _concat(waiting)


def _concat(parts: list[Array]) -> Array:
    return array_namespace(parts[0]).concat(parts) if len(parts) > 1 else parts[0]


def head_factors(transition_x: np.ndarray, node_x: np.ndarray, q: float) -> np.ndarray:
    """How the head of Z at a small q changes from a mesh point to each bin of its microcell.

    Between bands it is q·p / Δ, and p is the smoother factor. Held constant, the head would give
    a point where two bands nearly touch far too much weight. Within a band, where Δ is at most
    q times the velocity, it does not change.
    """
    floor = (2 * q) ** 2
    return np.sqrt((transition_x**2 + floor) / (node_x**2 + floor))

"""The screening graph (the paper's Algorithm 1): Z → Im Π → Π → W for each q, and ε near Γ."""

from collections.abc import Container, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.device.backend import Array, array_namespace, from_upper, to_host
from qsgw_dask.parallel.graphs.context import Context
from qsgw_dask.parallel.graphs.modes import Modes
from qsgw_dask.parallel.graphs.pairs import Step
from qsgw_dask.parallel.graphs.stored_w import StoredW, create_matrices
from qsgw_dask.parallel.graphs.transitions import partial_spectrum, spectrum_weights
from qsgw_dask.parallel.tasks import DEVICE, task, tree_sum
from qsgw_dask.products.symmetry import Chain, group_average
from qsgw_dask.response.chi0 import (
    macroscopic_dielectric,
    screened_interaction,
)
from qsgw_dask.response.frequencies import Frequencies, hilbert_matrix, hilbert_transform

_ELEMENTS_AT_ONCE = 2**21


@dataclass(frozen=True)
class _Place:
    """Which Π or W: its step and transfer, and how many of the frequencies and modes it has."""

    token: str
    iteration: int
    q: int
    mesh: Frequencies
    frequencies: int
    modes: int

    def w(self, context: Context) -> StoredW:
        return StoredW(context, self.mesh, self.token, self.iteration, self.q)


def screening_graph(
    step: Step, modes_q: Sequence[Modes], offset_frequencies: int = 1, done: Container[int] = ()
) -> tuple[list[Delayed], list[Delayed], list[Delayed]]:
    """ε[2, w] at each offset point, the tasks that write W, and the partial sums on the way.

    ε is with and without local fields, on the first `offset_frequencies` of the mesh. The
    store already has the results of the transfers that are `done`.
    """
    context, mesh, blocks = step.context, step.bands.levels.frequencies, step.blocks
    dielectric, written, partials = [], [], []
    for q, (transfer, modes) in enumerate(zip(step.problem.transfers, modes_q, strict=True)):
        count = offset_frequencies if transfer.offset else len(mesh)
        place = _Place(step.token, step.iteration, q, mesh, count, modes.count)
        if q in done:
            dielectric += [task("ε", _stored_dielectric, context, place)] * transfer.offset
            continue
        sources, parts = _polarisation_graph(step, place)
        partials += parts
        name, invert = ("ε", _dielectric) if transfer.offset else ("W", _screen)
        chunks = _chunks(count, blocks.frequencies)
        inverted = [
            task(name, invert, context, place, block, modes.chain, *sources, on=DEVICE)
            for block in chunks
        ]
        if transfer.offset:
            dielectric.append(task("join", _join_dielectric, context, place, inverted))
        else:
            created = task("create", _create_w, context, place)
            written += [
                task("write", _write_w, context, place, *each, created)
                for each in zip(chunks, inverted, strict=True)
            ]
    return dielectric, written, partials


def _polarisation_graph(step: Step, place: _Place) -> tuple[list[Any], list[Delayed]]:
    """What `_polarisation` needs, and the partial sums on the way.

    Π goes through the store only if it is kept, or if no task can hold all rows of Im Π.
    """
    context, blocks = step.context, step.blocks
    before_jx, after_wx = _kernels(place.mesh, place.frequencies)
    # Long batches only save the summing of many bins, and they leave workers idle at the end.
    size = blocks.spectra if before_jx is None else min(blocks.spectra, blocks.pairs)

    def summed(rows: slice) -> list[Delayed]:
        arguments, weigh = (place.q, size, rows, before_jx), (spectrum_weights, before_jx)
        return step.over_batches("Z+ImΠ", partial_spectrum, *arguments, weigh=weigh)

    if place.modes <= blocks.modes and "pi" not in step.problem.settings.keep:
        parts = summed(slice(0, None))
        whole = task("ImΠ", _whole, place, tree_sum("sum", parts, DEVICE), on=DEVICE)
        return [after_wx, whole], parts
    created, stored, partials = task("create", _create_pi, context, place), [], []
    for rows in _chunks(place.modes, blocks.modes):
        partials += (parts := summed(rows if place.modes > blocks.modes else slice(0, None)))
        given = context, place, rows, after_wx, tree_sum("sum", parts, DEVICE), created
        stored.append(task("Hilbert", _transform, *given, on=DEVICE))
    return [after_wx, None, *stored], partials


def _chunks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _create_pi(context: Context, place: _Place) -> None:
    """Each chunk has one writer: that of its ω-block and μ-block."""
    array, blocks = context.array("pi", place.iteration, place.q), context.blocks
    points_w, chunks = place.mesh.points_w[: place.frequencies], (blocks.frequencies, blocks.modes)
    create_matrices(array, points_w, place.modes, chunks, np.dtype(context.problem.dtype))


def _create_w(context: Context, place: _Place) -> None:
    place.w(context).create(place.modes)


def _write_w(
    context: Context, place: _Place, block: slice, packed_wmm: np.ndarray, _created: None
) -> None:
    place.w(context).array.write(block, packed_wmm)


def _kernels(frequencies: Frequencies, count: int) -> tuple[np.ndarray | None, np.ndarray]:
    """The Hilbert transform, as a factor before the sum over transitions and one after it.

    The static Π alone needs no bins: each transition enters once, with a positive weight.
    """
    points_w = frequencies.points_w[:count]
    kernel_wj = hilbert_matrix(frequencies.nodes_j, points_w, frequencies.positive)
    if count == 1 and np.all(kernel_wj.real < 0):
        return -kernel_wj.real.T, np.array([[-1 + 0j]])
    return None, kernel_wj


def _whole(place: _Place, spectrum_jmm: Array) -> Array:
    """Im Π without its padding. If it has all rows, only its upper triangles were summed."""
    if spectrum_jmm.shape[1] < spectrum_jmm.shape[2]:
        return spectrum_jmm[:, :, : place.modes]
    upper_jmm = spectrum_jmm[:, : place.modes, : place.modes]
    whole_jmm = array_namespace(upper_jmm).empty(upper_jmm.shape, dtype=upper_jmm.dtype)
    step = max(1, _ELEMENTS_AT_ONCE // place.modes**2)
    for bins in _chunks(len(upper_jmm), step):
        whole_jmm[bins] = from_upper(upper_jmm[bins])
    return whole_jmm


def _transform(
    context: Context,
    place: _Place,
    rows: slice,
    kernel_wj: np.ndarray,
    spectrum_jmm: Array,
    _created: None,
) -> None:
    spectrum_jmm = _whole(place, spectrum_jmm)
    kernel_wj, array = context.on_device(kernel_wj), context.array("pi", place.iteration, place.q)
    for block in _chunks(place.frequencies, context.blocks.frequencies):
        array.write((block, rows), to_host(hilbert_transform(spectrum_jmm, kernel_wj[block])))


def _polarisation(
    context: Context,
    place: _Place,
    block: slice,
    chain: Chain,
    kernel_wj: np.ndarray,
    spectrum_jmm: Array | None,
    *_stored: None,
) -> Array:
    """The sum over inequivalent k, from Im Π or the store, completed by the little group."""
    if spectrum_jmm is not None:
        return group_average(
            hilbert_transform(spectrum_jmm, context.on_device(kernel_wj[block])), chain
        )
    array = context.array("pi", place.iteration, place.q)
    polarisation_wmm = group_average(context.on_device(array.read(block)), chain)
    if "pi" in context.problem.settings.keep:
        array.write(block, to_host(polarisation_wmm))
    return polarisation_wmm


def _screen(context: Context, place: _Place, block: slice, *sources: Any) -> np.ndarray:
    screened_wmm = screened_interaction(_polarisation(context, place, block, *sources))
    return place.w(context).pack(block, screened_wmm)


def _dielectric(context: Context, place: _Place, block: slice, *sources: Any) -> np.ndarray:
    return to_host(macroscopic_dielectric(_polarisation(context, place, block, *sources)))


def _join_dielectric(context: Context, place: _Place, parts: list[np.ndarray]) -> np.ndarray:
    dielectric_xw = np.hstack(parts)
    context.array("epsilon", place.iteration, place.q).save(dielectric_xw.T, ("frequency", "kind"))
    return dielectric_xw


def _stored_dielectric(context: Context, place: _Place) -> np.ndarray:
    return context.array("epsilon", place.iteration, place.q).read().T

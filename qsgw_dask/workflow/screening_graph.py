"""The screening graph (the paper's Algorithm 1): Z → Im Π → Π → W for each q, and ε near Γ."""

from collections.abc import Container, Sequence
from dataclasses import dataclass

import numpy as np
from dask.delayed import Delayed

from qsgw_dask.backend import Array, array_namespace, from_upper, to_host
from qsgw_dask.products.symmetry import Chain, group_average
from qsgw_dask.screening.frequencies import Frequencies, hilbert_matrix, hilbert_transform
from qsgw_dask.screening.polarisation import (
    macroscopic_dielectric,
    screened_interaction,
)
from qsgw_dask.workflow.modes_graph import Modes
from qsgw_dask.workflow.pairs import Context, Step
from qsgw_dask.workflow.states_graph import Levels
from qsgw_dask.workflow.tasks import task, tree_sum
from qsgw_dask.workflow.transitions import partial_spectrum

_AXES = ("frequency", "mode", "other_mode")


@dataclass(frozen=True)
class _Place:
    """Which Π or W: its iteration, its transfer, and how many of the frequencies it has."""

    iteration: int
    q: int
    frequencies: int
    modes: int


def screening_graph(
    step: Step, modes_q: Sequence[Modes], offset_frequencies: int = 1, done: Container[int] = ()
) -> tuple[list[Delayed], list[Delayed], list[Delayed]]:
    """ε[2, w] at each offset point, the tasks that write W, and the partial sums on the way.

    ε is with and without local fields, on the first `offset_frequencies` of the mesh. The
    store already has the results of the transfers that are `done`.
    """
    context, levels, blocks = step.context, step.bands.shared_levels, step.blocks
    dielectric, written, partials = [], [], []
    for q, (transfer, modes) in enumerate(zip(step.problem.transfers, modes_q, strict=True)):
        count = offset_frequencies if transfer.offset else len(step.bands.levels.frequencies)
        place = _Place(step.iteration, q, count, modes.count)
        if q in done:
            dielectric += [task("ε", _stored_dielectric, context, place)] * transfer.offset
            continue
        created = task("create", _create, context, levels, place)
        stored, (before_jx, after_wx) = [], _kernels(step.bands.levels.frequencies, count)
        # Long batches only save the summing of many bins, and they leave workers idle at the end.
        size = blocks.spectra if before_jx is None else min(blocks.spectra, blocks.pairs)
        for rows in _chunks(modes.count, blocks.modes):
            parts = step.over_batches("Z+ImΠ", partial_spectrum, q, size, rows, before_jx)
            spectrum = tree_sum("sum", parts)
            stored.append(
                task("Hilbert", _transform, context, place, rows, after_wx, spectrum, created)
            )
            partials += parts
        name, invert = ("ε", _dielectric) if transfer.offset else ("W", _screen)
        inverted = [
            task(name, invert, context, place, block, modes.chain, *stored)
            for block in _chunks(count, blocks.frequencies)
        ]
        if transfer.offset:
            dielectric.append(task("join", _join_dielectric, context, place, inverted))
        else:
            written += inverted
    return dielectric, written, partials


def _chunks(count: int, size: int) -> list[slice]:
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


def _create(context: Context, levels: Levels, place: _Place) -> None:
    """Each chunk has one writer: Π by ω-block and μ-block, W by ω-block."""
    points_w = levels.frequencies.points_w[: place.frequencies]
    attributes = {"real": points_w.real.tolist(), "imaginary": points_w.imag.tolist()}
    shape, blocks = (place.frequencies, place.modes, place.modes), context.blocks
    heights = {"pi": blocks.modes, "w": place.modes}
    for name in ["pi"] if context.problem.transfers[place.q].offset else heights:
        chunks = blocks.frequencies, heights[name], place.modes
        array = context.array(name, place.iteration, place.q)
        # A second try must not wipe what other tasks have written since the first.
        if not array.exists:
            array.create(shape, np.dtype(context.problem.dtype), chunks, _AXES, attributes)


def _kernels(frequencies: Frequencies, count: int) -> tuple[np.ndarray | None, np.ndarray]:
    """The Hilbert transform, as a factor before the sum over transitions and one after it.

    The static Π alone needs no bins: each transition enters once, with a positive weight.
    """
    points_w = frequencies.points_w[:count]
    kernel_wj = hilbert_matrix(frequencies.nodes_j, points_w, frequencies.positive)
    if count == 1 and np.all(kernel_wj.real < 0):
        return -kernel_wj.real.T, np.array([[-1 + 0j]])
    return None, kernel_wj


def _transform(
    context: Context,
    place: _Place,
    rows: slice,
    kernel_wj: np.ndarray,
    spectrum_jmm: Array,
    _created: None,
) -> None:
    if spectrum_jmm.shape[1] == place.modes:
        upper_jmm, spectrum_jmm = (
            spectrum_jmm,
            array_namespace(spectrum_jmm).empty_like(spectrum_jmm),
        )
        for j, upper_mm in enumerate(upper_jmm):
            spectrum_jmm[j] = from_upper(upper_mm)
    kernel_wj, array = context.on_device(kernel_wj), context.array("pi", place.iteration, place.q)
    for block in _chunks(place.frequencies, context.blocks.frequencies):
        array.write((block, rows), to_host(hilbert_transform(spectrum_jmm, kernel_wj[block])))


def _polarisation(context: Context, place: _Place, block: slice, chain: Chain) -> Array:
    """The stored sum over inequivalent k, completed by the little group."""
    array = context.array("pi", place.iteration, place.q)
    polarisation_wmm = group_average(context.on_device(array.read(block)), chain)
    if "pi" in context.problem.settings.keep:
        array.write(block, to_host(polarisation_wmm))
    return polarisation_wmm


def _screen(context: Context, place: _Place, block: slice, chain: Chain, *_stored: None) -> None:
    screened_wmm = screened_interaction(_polarisation(context, place, block, chain))
    context.array("w", place.iteration, place.q).write(block, to_host(screened_wmm))


def _dielectric(
    context: Context, place: _Place, block: slice, chain: Chain, *_stored: None
) -> np.ndarray:
    return to_host(macroscopic_dielectric(_polarisation(context, place, block, chain)))


def _join_dielectric(context: Context, place: _Place, parts: list[np.ndarray]) -> np.ndarray:
    dielectric_xw = np.hstack(parts)
    context.array("epsilon", place.iteration, place.q).save(dielectric_xw.T, ("frequency", "kind"))
    return dielectric_xw


def _stored_dielectric(context: Context, place: _Place) -> np.ndarray:
    return context.array("epsilon", place.iteration, place.q).read().T

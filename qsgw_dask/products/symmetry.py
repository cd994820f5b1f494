"""Little-group averages of matrices, which complete a sum over inequivalent points."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from qsgw_dask.crystal.symmetry import Operation, coset_chain
from qsgw_dask.device.backend import (
    Array,
    array_namespace,
    inverse,
    like,
    matmul,
    real_matmul,
    to_host,
)
from qsgw_dask.dft.bloch_space import BlochSpace

_LEAST_ELEMENT = 1e-5
_LEAST_BLOCK = 24


@dataclass(frozen=True, eq=False)
class Turn:
    """D with g F_μ = Σ_ν F_ν D[ν, μ]. In an eigenbasis it joins only the partners of a multiplet,
    so it is held as the blocks on its diagonal."""

    blocks: list[np.ndarray]
    reverses_time: bool


Chain = list[list[Turn]]


def representation_chain(
    group: Sequence[Operation], represent: Callable[[Operation], Array]
) -> Chain:
    return [
        [Turn(_diagonal_blocks(represent(each)), each.reverses_time) for each in step]
        for step in coset_chain(group)
    ]


def function_chain(space: BlochSpace, functions_im: Array, group: Sequence[Operation]) -> Chain:
    """The chain of any set of functions, given by coordinates, that the group maps onto itself."""
    frame_im, triangle_mm = array_namespace(functions_im).linalg.qr(functions_im)
    dual_mi = inverse(triangle_mm) @ frame_im.conj().T
    acting = _acting(space, group)
    return representation_chain(acting, lambda each: dual_mi @ space.rotate(functions_im, each))


def group_average(matrices_xmm: Array, chain: Chain) -> Array:
    """The mean of ⟨gF_μ|X|gF_ν⟩ over the group, transposed where g reverses time."""
    xp = array_namespace(matrices_xmm)
    # With the stack as the last axis, a transposition moves whole runs of memory.
    mean_mmx = xp.ascontiguousarray(xp.permute_dims(matrices_xmm, (1, 2, 0)))
    for step in chain:
        total_mmx = xp.copy(mean_mmx)
        for turn in step:
            half_mmx = _times_blocks([each.conj().T for each in turn.blocks], mean_mmx)
            half_mmx = xp.ascontiguousarray(xp.permute_dims(half_mmx, (1, 0, 2)))
            turned_mmx = _times_blocks([each.T for each in turn.blocks], half_mmx)
            total_mmx += xp.permute_dims(turned_mmx, (0, 1, 2) if turn.reverses_time else (1, 0, 2))
        total_mmx *= 1 / (len(step) + 1)
        mean_mmx = total_mmx
    return xp.ascontiguousarray(xp.permute_dims(mean_mmx, (2, 0, 1)))


def _times_blocks(blocks: list[np.ndarray], matrices_mmx: Array) -> Array:
    xp = array_namespace(matrices_mmx)
    flat_mx = xp.reshape(matrices_mmx, (len(matrices_mmx), -1))
    result_mx, start = xp.empty_like(flat_mx), 0
    for block in blocks:
        rows, start = slice(start, start + len(block)), start + len(block)
        multiply = real_matmul if np.isrealobj(block) else matmul
        multiply(like(block, flat_mx), flat_mx[rows], out=result_mx[rows])
    return xp.reshape(result_mx, matrices_mmx.shape)


def outer_average(space: BlochSpace, matrix_ii: Array, group: Sequence[Operation]) -> Array:
    """The group mean of Σ |f⟩⟨f|, a Hermitian matrix between the coordinates of `space`."""

    def turned(operation: Operation) -> Array:
        half_ii = space.rotate(matrix_ii, operation).T
        return space.rotate(half_ii if operation.reverses_time else half_ii.conj(), operation)

    for step in coset_chain(_acting(space, group)):
        matrix_ii = sum(map(turned, step), matrix_ii) / (len(step) + 1)
    return matrix_ii


def _acting(space: BlochSpace, group: Sequence[Operation]) -> list[Operation]:
    """On real coordinates, the operations that reverse time only repeat the others."""
    return [each for each in group if space.conjugation is None or not each.reverses_time]


def _diagonal_blocks(turn_mm: Array) -> list[np.ndarray]:
    index = np.arange(len(turn_mm))
    joined_mm = abs(turn_mm) > _LEAST_ELEMENT
    farthest_m = ((joined_mm | joined_mm.T) * like(index, turn_mm)).max(axis=1)
    reach = np.maximum.accumulate(to_host(farthest_m))
    edges = [0]
    for edge in index[reach <= index] + 1:
        if edge - edges[-1] >= _LEAST_BLOCK or edge == len(index):
            edges.append(int(edge))
    return [to_host(turn_mm[a:b, a:b].copy()) for a, b in pairwise(edges)]

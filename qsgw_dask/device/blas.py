"""Matrix products on a GPU, with the precision as an argument and no copies of strided factors.

CuPy's own take TF32 from the environment, for all products or none, and cannot add to a result.
"""

import sys
from functools import cache
from typing import Any, NamedTuple

import numpy as np

# Tensor cores cut off each partial sum instead of rounding it, so a long sum comes out too small.
# The pieces of one are added with ordinary rounding.
LONGEST_SUM = 8192
_DATA_TYPES = {"f": 0, "d": 1, "F": 4, "D": 5}  # cudaDataType
_DOUBLE, _SINGLE, _TF32 = 70, 68, 77  # cublasComputeType_t
_DEFAULT_ALGORITHM = -1


class _Matrices(NamedTuple):
    """An array as cuBLAS reads it. It is `turned` if its columns are contiguous. `step` counts the
    elements to its next row or column, and `stack_step` those to its next matrix."""

    array: Any
    height: int
    width: int
    turned: bool
    step: int
    stack_step: int


def gemm(left: Any, right: Any, out: Any, factor: float, add: bool, tensor: bool) -> None:
    """out = factor × left @ right, or with `add` that much more, for matrices or stacks of them.

    All have one type, and the rows of `out` are contiguous. With `tensor`, factors in single
    precision are rounded to TF32.
    """
    dtype, length = out.dtype, left.shape[-1]
    if not out.size or not length:
        if not add:
            out[...] = 0
        return
    a, b, c = (_described(each, dtype.itemsize) for each in (left, right, out))
    if not left.dtype == right.dtype == dtype or b.height != length:
        raise TypeError(f"cannot multiply {left.dtype}{left.shape} by {right.dtype}{right.shape}")
    if (c.height, c.width) != (a.height, b.width) or c.turned or c.array is not out:
        raise TypeError(f"the product does not fit this array of shape {out.shape}")
    cuda, data = sys.modules["cupy"].cuda, _DATA_TYPES[dtype.char]
    arithmetic = _DOUBLE if dtype.char in "dD" else _TF32 if tensor else _SINGLE
    pieces = -(-length // LONGEST_SUM) if arithmetic == _TF32 else 1
    size, handle = 32 * -(-length // (32 * pieces)), cuda.device.get_cublas_handle()
    for start in range(0, length, size):
        alpha, skipped = _scalars(factor, add or start > 0, dtype)[0], start * dtype.itemsize
        # cuBLAS reads by columns, so it is given the transposed product.
        shape = handle, int(b.turned), int(a.turned), c.width, c.height, min(size, length - start)
        first = alpha, b.array.data.ptr + skipped * (1 if b.turned else b.step), data, b.step
        second = a.array.data.ptr + skipped * (a.step if a.turned else 1), data, a.step
        result = alpha + dtype.itemsize, out.data.ptr, data, c.step
        if out.ndim == 2:
            cuda.cublas.gemmEx(*shape, *first, *second, *result, arithmetic, _DEFAULT_ALGORITHM)
        else:
            stacks = *first, b.stack_step, *second, a.stack_step, *result, c.stack_step, len(out)
            cuda.cublas.gemmStridedBatchedEx(*shape, *stacks, arithmetic, _DEFAULT_ALGORITHM)


@cache
def _scalars(factor: float, add: bool, dtype: np.dtype) -> tuple[int, np.ndarray]:
    """The address of α and β, and the array that must outlive it."""
    scalars = np.array([factor, add], dtype)
    return scalars.ctypes.data, scalars


def _described(array: Any, item: int) -> _Matrices:
    """It is copied if neither its rows nor its columns are contiguous."""
    (*_, height, width), (*stack, down, across) = array.shape, array.strides
    stack_step = stack[0] // item if stack else 0
    if (width == 1 or across == item) and (height == 1 or down >= width * item):
        return _Matrices(array, height, width, False, max(width, down // item), stack_step)
    if (height == 1 or down == item) and across >= height * item:
        return _Matrices(array, height, width, True, across // item, stack_step)
    return _described(array.copy("C"), item)

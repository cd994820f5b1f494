"""Matrix products on a GPU, with the precision as an argument and no copies of strided factors.

CuPy's own take TF32 from the environment, for all products or none, and cannot add to a result.
"""

import importlib
from typing import Any

import numpy as np

# Tensor cores cut off each partial sum instead of rounding it, so a long sum comes out too small.
# The pieces of one are added with ordinary rounding.
LONGEST_SUM = 8192
_DATA_TYPES = {"f": 0, "d": 1, "F": 4, "D": 5}  # cudaDataType
_DOUBLE, _SINGLE, _TF32 = 70, 68, 77  # cublasComputeType_t
_DEFAULT_ALGORITHM = -1


def gemm(left: Any, right: Any, out: Any, factor: float, add: bool, tensor: bool) -> None:
    """out = factor × left @ right, or with `add` that much more, for matrices or stacks of them.

    All have one type, and the rows of `out` are contiguous. With `tensor`, factors in single
    precision are rounded to TF32.
    """
    kind, (height, length), width = out.dtype.char, left.shape[-2:], right.shape[-1]
    if not left.dtype == right.dtype == out.dtype or right.shape[-2] != length:
        raise TypeError(f"cannot multiply {left.dtype}{left.shape} by {right.dtype}{right.shape}")
    if out.shape[-2:] != (height, width) or (width > 1 and out.strides[-1] != out.itemsize):
        raise TypeError(f"the product does not fit an array of shape {out.shape}")
    if not out.size or not length:
        if not add:
            out[...] = 0
        return
    cupy = importlib.import_module("cupy")
    cublas, handle = cupy.cuda.cublas, cupy.cuda.device.get_cublas_handle()
    arithmetic = _DOUBLE if kind in "dD" else _TF32 if tensor else _SINGLE
    left, right, data = _readable(left), _readable(right), _DATA_TYPES[kind]
    (left_turned, left_step), (right_turned, right_step) = _layout(left), _layout(right)
    out_step = _layout(out)[1]
    pieces = -(-length // LONGEST_SUM) if arithmetic == _TF32 else 1
    size = 32 * -(-length // (32 * pieces))
    for start in range(0, length, size):
        scalars = np.array([factor, add or start > 0], out.dtype)
        alpha, beta = scalars.ctypes.data, scalars.ctypes.data + out.itemsize
        # cuBLAS reads by columns, so it is given the transposed product.
        shape = right_turned, left_turned, width, height, min(size, length - start)
        a = right.data.ptr + start * right.strides[-2], data, right_step
        b = left.data.ptr + start * left.strides[-1], data, left_step
        c = out.data.ptr, data, out_step
        if out.ndim == 2:
            cublas.gemmEx(handle, *shape, alpha, *a, *b, beta, *c, arithmetic, _DEFAULT_ALGORITHM)
        else:
            factors = *a, _stack_step(right), *b, _stack_step(left)
            result = *c, _stack_step(out), len(out)
            cublas.gemmStridedBatchedEx(
                handle, *shape, alpha, *factors, beta, *result, arithmetic, _DEFAULT_ALGORITHM
            )


def _readable(matrices: Any) -> Any:
    """cuBLAS needs contiguous rows or columns."""
    (height, width), (down, across) = matrices.shape[-2:], matrices.strides[-2:]
    by_rows = across == matrices.itemsize and (height == 1 or down >= width * across)
    by_columns = down == matrices.itemsize and (width == 1 or across >= height * down)
    return matrices if by_rows or by_columns else matrices.copy("C")


def _layout(matrices: Any) -> tuple[int, int]:
    """Whether it is the columns that are contiguous, and the elements from one to the next."""
    (height, width), (down, across) = matrices.shape[-2:], matrices.strides[-2:]
    item = matrices.itemsize
    if (width == 1 or across == item) and (height == 1 or down >= width * item):
        return 0, max(width, down // item)
    return 1, max(height, across // item)


def _stack_step(matrices: Any) -> int:
    return matrices.strides[0] // matrices.itemsize if matrices.ndim == 3 else 0

"""The inverses of a stack of dielectric matrices, in matrix products.

An LU factorisation leaves a GPU waiting at every column. The numerical range of ε(z) lies in a half
plane without zero, and so does that of each Schur complement, so whole blocks need no pivots.
"""

import importlib
from typing import Any

from qsgw_dask.device.blas import gemm

_SMALLEST_BLOCK = 32


def invert_by_blocks(matrices_xmm: Any) -> None:
    """In place. The caller has to check the result: nothing here notices a singular block."""
    cupy, size = importlib.import_module("cupy"), matrices_xmm.shape[-1]
    if size <= _SMALLEST_BLOCK:
        matrices_xmm[...] = cupy.linalg.inv(matrices_xmm)
        return
    half = _SMALLEST_BLOCK * -(-size // (2 * _SMALLEST_BLOCK))
    a, b = matrices_xmm[:, :half, :half], matrices_xmm[:, :half, half:]
    c, d = matrices_xmm[:, half:, :half], matrices_xmm[:, half:, half:]
    right, left = cupy.empty(b.shape, b.dtype), cupy.empty(c.shape, c.dtype)
    invert_by_blocks(a)
    gemm(a, b, right, 1, add=False, tensor=False)
    gemm(c, a, left, 1, add=False, tensor=False)
    gemm(c, right, d, -1, add=True, tensor=False)
    invert_by_blocks(d)
    gemm(right, d, b, -1, add=False, tensor=False)
    gemm(d, left, c, -1, add=False, tensor=False)
    gemm(b, left, a, -1, add=True, tensor=False)

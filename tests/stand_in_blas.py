"""The stand-in's cuBLAS, which reads raw addresses by columns, and its kernels.

Tensor cores round both factors to TF32. They add eight products at a time to a sum in single
precision, and cut off what does not fit instead of rounding it.
"""

import ctypes

import numpy as np
from numba import njit

_TYPES = {0: np.float32, 1: np.float64, 4: np.complex64, 5: np.complex128}
_SINGLE, _DOUBLE, _TF32 = 68, 70, 77
_AT_ONCE = 8
_SINGLE_BITS = np.uint64(2**64 - 2**29)


def round_to_tf32(array):
    """The nearest numbers with 10 mantissa bits, for float32 or complex64."""
    bits = np.array(array, order="C").view(np.uint32)
    bits += 0x1000
    bits &= 0xFFFFE000
    return bits.view(array.dtype)


def tensor_product(left, right):
    if left.dtype.kind == "c":
        # Each part of the result is one sum, over the parts of the factors.
        pairs = np.ascontiguousarray(left).view(np.float32)
        turned = np.stack([right, np.complex64(1j) * right], axis=1).reshape(pairs.shape[1], -1)
        return tensor_product(pairs, np.ascontiguousarray(turned).view(np.float32)).view(left.dtype)
    spare = -len(right) % _AT_ONCE
    left, right = np.pad(left, ((0, 0), (0, spare))), np.pad(right, ((0, spare), (0, 0)))
    return _truncated_sums(round_to_tf32(left), round_to_tf32(right))


@njit(cache=True, nogil=True, fastmath=True)
def _truncated_sums(left, right):
    result = np.empty((len(left), right.shape[1]), np.float32)
    for first in range(0, right.shape[1], 128):
        strip = np.ascontiguousarray(right[:, first : first + 128])
        width = strip.shape[1]
        total = np.empty(width)
        bits = total.view(np.uint64)
        for i in range(len(left)):
            total[:] = 0
            for k in range(0, len(strip), _AT_ONCE):
                a0, a1, a2, a3, a4, a5, a6, a7 = left[i, k : k + _AT_ONCE]
                b = strip[k : k + _AT_ONCE]
                for j in range(width):
                    low = a0 * b[0, j] + a1 * b[1, j] + a2 * b[2, j] + a3 * b[3, j]
                    total[j] += low + a4 * b[4, j] + a5 * b[5, j] + a6 * b[6, j] + a7 * b[7, j]
                for j in range(width):
                    bits[j] &= _SINGLE_BITS
            result[i, first : first + width] = total
    return result


def _matrix(address, kind, step, rows, columns, turned=0):
    if turned:
        return _matrix(address, kind, step, columns, rows).T
    if step < rows:
        raise ValueError("CUBLAS_STATUS_INVALID_VALUE: a leading dimension is too small")
    item = np.dtype(_TYPES[kind]).itemsize
    memory = (ctypes.c_char * (item * (step * (columns - 1) + rows))).from_address(address)
    return np.ndarray((rows, columns), _TYPES[kind], memory, strides=(item, item * step))


def gemmEx(
    handle, transa, transb, m, n, k, alpha, A, Atype, lda, B, Btype, ldb, beta, C, Ctype, ldc,
    computeType, algo,
):  # fmt: skip
    if not Atype == Btype == Ctype or (computeType == _DOUBLE) != (Ctype % 2 == 1):
        raise ValueError("CUBLAS_STATUS_NOT_SUPPORTED")
    a, b = _matrix(A, Atype, lda, m, k, transa), _matrix(B, Btype, ldb, k, n, transb)
    c = _matrix(C, Ctype, ldc, m, n).T
    alpha, beta = (_matrix(each, Ctype, 1, 1, 1)[0, 0] for each in (alpha, beta))
    multiply = {_SINGLE: np.matmul, _DOUBLE: np.matmul, _TF32: tensor_product}[computeType]
    product = multiply(b.T, a.T)
    product *= alpha
    c[...] = product + beta * c if beta else product


def gemmStridedBatchedEx(
    handle, transa, transb, m, n, k, alpha, A, Atype, lda, strideA, B, Btype, ldb, strideB, beta, C,
    Ctype, ldc, strideC, batchCount, computeType, algo,
):  # fmt: skip
    item = np.dtype(_TYPES[Ctype]).itemsize
    for x in range(0, item * batchCount, item):
        a, b = (A + x * strideA, Atype, lda), (B + x * strideB, Btype, ldb)
        c = C + x * strideC, Ctype, ldc
        gemmEx(handle, transa, transb, m, n, k, alpha, *a, *b, beta, *c, computeType, algo)


def _rows(grid, block, target, source, row_x, weight_x, width):
    assert grid[0] == len(row_x) and row_x.min() >= 0
    real = np.finfo(target.dtype).dtype
    weight_x = weight_x[:, None] if np.ndim(weight_x) else 1
    return *(each.reshape(-1).view(real).reshape(-1, width) for each in (target, source)), weight_x


def _gather(grid, block, target, source, row_x, *rest):
    target, source, weight_x = _rows(grid, block, target, source, row_x, *rest)
    np.multiply(source[row_x], weight_x, out=target)


def _scatter(grid, block, target, source, row_x, *rest):
    target, source, weight_x = _rows(grid, block, target, source, row_x, *rest)
    assert len(np.unique(row_x)) == len(row_x), "two blocks of threads would add to one row"
    target[row_x] += weight_x * source


PRODUCTS = {each.__name__: each for each in (gemmEx, gemmStridedBatchedEx)}
KERNELS = {"gather": _gather, "scatter": _scatter}

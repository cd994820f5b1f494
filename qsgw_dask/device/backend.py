"""Array helpers that follow the namespace, and so the device, of their inputs."""

import importlib
import timeit
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from array_api_compat import array_namespace as _standard_namespace
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from qsgw_dask.device import blas, rows
from qsgw_dask.device.cache import CACHE
from qsgw_dask.device.inverse import invert_by_blocks

Array = Any
# A GPU's fastest products need rows of a multiple of 16 bytes, and prefer 128.
_ALIGNMENT, _ROW_ALIGNMENT = 4, 32
_LARGEST_RESIDUAL = 1e-9
_PARTIAL_SUMS = 2**27  # elements that `inner_products` holds at once
_NAMESPACES: dict[type, Any] = {}


def array_namespace(array: Array) -> Any:
    """NumPy itself is quicker to call than its wrapper. The search for another is slow."""
    if isinstance(array, np.ndarray):
        return np
    if (kind := type(array)) not in _NAMESPACES:
        _NAMESPACES[kind] = _standard_namespace(array)
    return _NAMESPACES[kind]


def to_device(host: Array, device: str) -> Array:
    """CuPy is imported here, in the worker, after dask-cuda has given that worker its GPU."""
    return host if device == "cpu" else importlib.import_module("cupy").asarray(host)


def placed(host: np.ndarray, device: str) -> Array:
    """`to_device` for an array that is used again and never changed, so that its copy may stay."""
    if device == "cpu":
        return host
    return CACHE.twin(host, host.dtype, lambda: to_device(host, device))


def fetched(array: Array) -> np.ndarray:
    """`to_host` for a result that `placed` will be asked for."""
    if isinstance(array, np.ndarray):
        return np.ascontiguousarray(array)
    array = array_namespace(array).ascontiguousarray(array)
    host = to_host(array)
    CACHE.twin(host, host.dtype, lambda: array)
    return host


def aligned(count: int, device: str, last: bool = False) -> int:
    """The length to which an axis is padded; `last` if it is the last one of large factors."""
    step = 1 if device == "cpu" else _ROW_ALIGNMENT if last else _ALIGNMENT
    return step * -(-count // step)


def padded(array: Array, shape: tuple[int, ...]) -> Array:
    """With zeros at the end of each axis."""
    if array.shape == shape:
        return array
    result = array_namespace(array).zeros(shape, dtype=array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def after_identity(count: int, matrix: Array) -> Array:
    """The block-diagonal matrix of an identity of this size and `matrix`."""
    shape = (count + each for each in matrix.shape)
    result = array_namespace(matrix).eye(*shape, dtype=matrix.dtype)
    result[count:, count:] = matrix
    return result


def eigh(matrix_bb: Array) -> tuple[np.ndarray, Array]:
    """The eigenvalues on the host, and the eigenvectors where the matrix is."""
    with checked_solvers(matrix_bb):
        value_n, vectors_bn = array_namespace(matrix_bb).linalg.eigh(matrix_bb)
    return to_host(value_n), vectors_bn


def add_at(table_d: Array, position_x: Array, values_x: Array) -> None:
    """table[position] += values for complex numbers, where a position may repeat."""
    if isinstance(table_d, np.ndarray):
        np.add.at(table_d, position_x, values_x.astype(table_d.dtype, copy=False))
        return
    # CuPy's atomic additions are for real numbers.
    xp, flat_x = array_namespace(table_d), table_d.view(float)
    xp.add.at(flat_x, 2 * position_x, xp.real(values_x))
    xp.add.at(flat_x, 2 * position_x + 1, xp.imag(values_x))


def to_host(array: Array) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.get()


def like(host: Array, model: Array) -> Array:
    """An array on the device of `model`; floating-point data also takes its precision."""
    return array_namespace(model).asarray(host, dtype=_type_like(host, model))


def placed_like(host: np.ndarray, model: Array) -> Array:
    """`like` for an array that is used again and never changed."""
    if isinstance(model, np.ndarray):
        return like(host, model)
    return CACHE.twin(host, _type_like(host, model), lambda: like(host, model))


def _type_like(array: Array, model: Array) -> np.dtype:
    types = {"c": "F", "f": "f"} if model.dtype.char in "fF" else {"c": "D", "f": "d"}
    return np.dtype(types.get(array.dtype.kind, array.dtype))


def matmul(left: Array, right: Array, out: Array | None = None, tensor: bool = False) -> Array:
    """left @ right for matrices or stacks of one type.

    With `tensor`, a GPU takes a product in single precision on its tensor cores, in TF32.
    """
    if isinstance(left, np.ndarray):
        return np.matmul(left, right, out=out)
    if out is None:
        shape = *(left.shape[:-2] or right.shape[:-2]), left.shape[-2], right.shape[-1]
        out = array_namespace(left).empty(shape, dtype=left.dtype)
    blas.gemm(left, right, out, 1, add=False, tensor=tensor)
    return out


def inner_products(left_nx: Array, right_nx: Array, tensor: bool = False) -> Array:
    """Σ_x left[n, x] right[n′, x]. A GPU sums short runs of x, and adds those up in double."""
    if isinstance(left_nx, np.ndarray):
        return left_nx @ right_nx.T
    xp, run = array_namespace(left_nx), blas.LONGEST_SUM // 4
    shape, runs = (len(left_nx), len(right_nx)), left_nx.shape[1] // run
    rest_nn = matmul(left_nx[:, runs * run :], right_nx[:, runs * run :].T, tensor=tensor)
    total_nn = rest_nn.astype(np.promote_types(rest_nn.dtype, float))
    step = max(1, _PARTIAL_SUMS // rest_nn.size)
    for first in range(0, runs, step):
        own = slice(first * run, min(first + step, runs) * run)
        left_rnx, right_rnx = (
            each[:, own].reshape(len(each), -1, run).swapaxes(0, 1) for each in (left_nx, right_nx)
        )
        parts_rnn = matmul(left_rnx, right_rnx.swapaxes(1, 2), tensor=tensor)
        ones_xr = xp.ones((1, len(parts_rnn)), dtype=parts_rnn.dtype)
        total_nn += matmul(ones_xr, parts_rnn.reshape(len(parts_rnn), -1)).reshape(shape)
    return total_nn


def take_rows(
    source_pm: Array, row_x: Array, weight_x: Array | None = None, out: Array | None = None
) -> Array:
    """source[row], each times its real weight."""
    xp = array_namespace(source_pm)
    if xp is np:
        # With an `out`, NumPy's default mode goes through a copy.
        result_xm = source_pm.take(row_x, axis=0, out=out, mode="raise" if out is None else "clip")
        return (
            result_xm if weight_x is None else np.multiply(result_xm, weight_x[:, None], result_xm)
        )
    if out is None:
        out = xp.empty((len(row_x), *source_pm.shape[1:]), dtype=source_pm.dtype)
    rows.gather(out, xp.ascontiguousarray(source_pm), row_x, weight_x)
    return out


def adjoint(matrices: Array) -> Array:
    xp = array_namespace(matrices)
    return xp.conj(xp.matrix_transpose(matrices))


def gram(rows_pm: Array) -> Array:
    """Σ_p rows[p, μ] conj(rows[p, ν]); only the upper triangle is certain to be filled."""
    if not isinstance(rows_pm, np.ndarray):
        return rows_pm.T @ array_namespace(rows_pm).conj(rows_pm)
    update = get_blas_funcs("herk" if rows_pm.dtype.kind == "c" else "syrk", (rows_pm,))
    if rows_pm.flags.c_contiguous:
        return update(1.0, rows_pm.T)
    return update(1.0, rows_pm, trans=2, lower=1).T


def add_gram(total_mm: Array, rows_pm: Array, tensor: bool = False) -> None:
    """total += gram(rows). BLAS adds in place, unless the total is strided."""
    if isinstance(rows_pm, np.ndarray):
        update = get_blas_funcs("herk" if rows_pm.dtype.kind == "c" else "syrk", (total_mm,))
        # Either order of the rows reaches BLAS without a copy.
        factor, turned = (rows_pm.conj().T, 0) if rows_pm.flags.c_contiguous else (rows_pm, 2)
        total_mm.T[...] = update(1.0, factor, 1.0, total_mm.T, turned, lower=1, overwrite_c=True)
        return
    # Strips that begin at the diagonal leave out most of the lower triangle.
    size, conjugate_pm = len(total_mm), rows_pm.conj()
    height = 256 * -(-size // (256 * max(1, size // 800)))
    for top in range(0, size, height):
        strip_mp, target_mm = rows_pm[:, top : top + height].T, total_mm[top : top + height, top:]
        blas.gemm(strip_mp, conjugate_pm[:, top:], target_mm, 1, add=True, tensor=tensor)


def inverse(matrix_mm: Array) -> Array:
    """It may overwrite its argument. NumPy's solves for the identity, and takes twice as long."""
    if not isinstance(matrix_mm, np.ndarray):
        with checked_solvers(matrix_mm):
            return array_namespace(matrix_mm).linalg.inv(matrix_mm)
    factorise, invert = get_lapack_funcs(("getrf", "getri"), (matrix_mm,))
    factors_mm, pivot_m, singular = factorise(matrix_mm.T, overwrite_a=True)
    if singular:
        raise np.linalg.LinAlgError("Singular matrix")
    return invert(factors_mm, pivot_m, lwork=64 * len(pivot_m), overwrite_lu=True)[0].T


def resolvents(matrices_wmm: Array) -> Iterator[Array]:
    """(1 − X)⁻¹ for each X, in double precision.

    A GPU inverts them all at once, and again with pivots any that fails on a test vector.
    """
    xp, (count, size, _) = array_namespace(matrices_wmm), matrices_wmm.shape
    identity_mm = xp.eye(size, dtype=xp.complex128)
    if xp is np:
        yield from (inverse(identity_mm - each) for each in matrices_wmm)
        return
    inverse_wmm = xp.ascontiguousarray(identity_mm - matrices_wmm)
    test_mx = like(np.exp(1j * np.arange(size)[:, None] ** 2), identity_mm)
    image_wmx = matmul(inverse_wmm, test_mx)
    invert_by_blocks(inverse_wmm)
    error_w = np.abs(to_host(matmul(inverse_wmm, image_wmx) - test_mx)).max(axis=(1, 2))
    for w in range(count):
        sound = error_w[w] < _LARGEST_RESIDUAL
        yield inverse_wmm[w] if sound else inverse(identity_mm - matrices_wmm[w])


def from_upper(upper_xmm: Array) -> Array:
    """The Hermitian matrices with these upper triangles."""
    xp = array_namespace(upper_xmm)
    return xp.triu(upper_xmm) + adjoint(xp.triu(upper_xmm, k=1))


def real_matmul(real: Array, other: Array, out: Array | None = None) -> Array:
    """real @ other, at the cost of a real product even if `other` is complex."""
    pairs = array_namespace(other).ascontiguousarray(other).view(real.dtype)
    return matmul(real, pairs, None if out is None else out.view(real.dtype)).view(other.dtype)


@contextmanager
def checked_solvers(array: Array) -> Iterator[None]:
    """Unless it is asked to raise, CuPy goes on after a failed factorisation."""
    if isinstance(array, np.ndarray):
        yield
    else:
        with importlib.import_module("cupyx").errstate(linalg="raise"):
            yield


def gemm_rate(dtype: type, size: int) -> float:
    """Real operations a second in a complex matrix product: the best of three."""
    matrix: np.ndarray = np.full((size, size), 1 + 1j, dtype)
    return 8 * size**3 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=3))

"""Array helpers that follow the namespace, and so the device, of their inputs."""

import importlib
import timeit
from typing import Any

import numpy as np
from array_api_compat import array_namespace, is_numpy_array
from scipy.linalg import get_blas_funcs

Array = Any


def to_device(host: np.ndarray, device: str) -> Array:
    """CuPy is imported here, in the worker, after dask-cuda has given that worker its GPU."""
    return host if device == "cpu" else importlib.import_module("cupy").asarray(host)


def to_host(array: Array) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.get()


def like(host: np.ndarray, model: Array) -> Array:
    """A host array on the device of `model`; floating-point data also takes its precision."""
    xp = array_namespace(model)
    single = xp.finfo(model.dtype).bits == 32
    if host.dtype.kind == "c":
        return xp.asarray(host, dtype=xp.complex64 if single else xp.complex128)
    if host.dtype.kind == "f":
        return xp.asarray(host, dtype=xp.float32 if single else xp.float64)
    return xp.asarray(host)


def adjoint(matrices: Array) -> Array:
    xp = array_namespace(matrices)
    return xp.conj(xp.matrix_transpose(matrices))


def gram(rows_pm: Array) -> Array:
    """Σ_p rows[p, μ] conj(rows[p, ν]); only the upper triangle is certain to be filled."""
    if is_numpy_array(rows_pm):
        return get_blas_funcs("herk", (rows_pm,))(1.0, rows_pm.T)
    return rows_pm.T @ array_namespace(rows_pm).conj(rows_pm)


def real_matmul(real: Array, other: Array) -> Array:
    """real @ other for a complex `other`, at the cost of a real product."""
    xp = array_namespace(other)
    pairs = xp.reshape(xp.reshape(other, (-1,)).view(real.dtype), (other.shape[0], -1))
    return (real @ pairs).view(other.dtype)


def gemm_rate(dtype: type, size: int) -> float:
    """Real operations a second in a complex matrix product: the best of three."""
    matrix: np.ndarray = np.full((size, size), 1 + 1j, dtype)
    return 8 * size**3 / min(timeit.repeat(lambda: matrix @ matrix, number=1, repeat=3))

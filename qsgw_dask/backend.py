"""Array helpers that follow the namespace, and so the device, of their inputs."""

import importlib
import timeit
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from array_api_compat import array_namespace as _standard_namespace
from scipy.linalg import get_blas_funcs, get_lapack_funcs

Array = Any


def array_namespace(array: Array) -> Any:
    """NumPy itself is quicker to find than its wrapper, and to call."""
    return np if isinstance(array, np.ndarray) else _standard_namespace(array)


def to_device(host: np.ndarray, device: str) -> Array:
    """CuPy is imported here, in the worker, after dask-cuda has given that worker its GPU."""
    return host if device == "cpu" else importlib.import_module("cupy").asarray(host)


def offloaded(host: np.ndarray, device: str) -> Array:
    """For the one-particle problem. A GPU takes it in double precision, which TF32 leaves alone."""
    if device == "cpu":
        return host
    return to_device(host, device).astype(np.promote_types(host.dtype, float), copy=False)


def eigh(matrix_bb: np.ndarray, device: str) -> tuple[np.ndarray, np.ndarray]:
    """The levels and states of a Hamiltonian, on the host."""
    if not np.isfinite(matrix_bb.sum()):
        raise FloatingPointError("the Hamiltonian is not finite")
    matrix = offloaded(matrix_bb, device)
    with checked_solvers(matrix):
        value_n, vectors_bn = array_namespace(matrix).linalg.eigh(matrix)
    return to_host(value_n), to_host(vectors_bn)


def add_at(table_t: Array, position_x: Array, values_x: Array) -> None:
    """table[position] += values for complex numbers, where a position may repeat."""
    if isinstance(table_t, np.ndarray):
        np.add.at(table_t, position_x, values_x.astype(table_t.dtype, copy=False))
        return
    # CuPy's atomic additions are for real numbers.
    xp, flat_x = array_namespace(table_t), table_t.view(float)
    xp.add.at(flat_x, 2 * position_x, xp.real(values_x))
    xp.add.at(flat_x, 2 * position_x + 1, xp.imag(values_x))


def to_host(array: Array) -> np.ndarray:
    return array if isinstance(array, np.ndarray) else array.get()


def like(host: np.ndarray, model: Array) -> Array:
    """A host array on the device of `model`; floating-point data also takes its precision."""
    xp = array_namespace(model)
    single = model.dtype.char in "fF"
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
    if not isinstance(rows_pm, np.ndarray):
        return rows_pm.T @ array_namespace(rows_pm).conj(rows_pm)
    update = get_blas_funcs("herk" if rows_pm.dtype.kind == "c" else "syrk", (rows_pm,))
    if rows_pm.flags.c_contiguous:
        return update(1.0, rows_pm.T)
    return update(1.0, rows_pm, trans=2, lower=1).T


def add_gram(total_mm: Array, rows_pm: Array) -> None:
    """total += gram(rows). BLAS adds in place, unless the total is strided."""
    if not isinstance(rows_pm, np.ndarray):
        total_mm += gram(rows_pm)
        return
    update = get_blas_funcs("herk" if rows_pm.dtype.kind == "c" else "syrk", (total_mm,))
    total_mm.T[...] = update(1.0, rows_pm.conj().T, 1.0, total_mm.T, lower=1, overwrite_c=True)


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


def from_upper(upper_xmm: Array) -> Array:
    """The Hermitian matrices with these upper triangles."""
    xp = array_namespace(upper_xmm)
    return xp.triu(upper_xmm) + adjoint(xp.triu(upper_xmm, k=1))


def real_matmul(real: Array, other: Array, out: Array | None = None) -> Array:
    """real @ other, at the cost of a real product even if `other` is complex.

    These products are a small part of the work, so they are taken as a stack of one matrix, which
    CuPy never rounds to TF32. That halves the error of Σ.
    """
    xp = array_namespace(other)
    pairs = xp.ascontiguousarray(other).view(real.dtype)
    target = None if out is None else out.view(real.dtype)[None]
    return xp.matmul(real[None], pairs[None], out=target)[0].view(other.dtype)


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

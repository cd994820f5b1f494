"""Our products, kernels and inverses against NumPy: on the stand-in, and on any GPU."""

import gc
from functools import cache
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose
from stand_in import stand_in_gpu
from stand_in_blas import tensor_product

from qsgw_dask.device import backend, rows
from qsgw_dask.device.backend import fetched, inner_products, matmul, placed, to_host
from qsgw_dask.device.cache import CACHE
from qsgw_dask.errors import InputError
from qsgw_dask.parallel.clusters.gpu import find_gpus

each_type = pytest.mark.parametrize("kind", "fdFD")


@cache
def missing_gpu():
    try:
        find_gpus()
    except InputError as error:
        return str(error)


@pytest.fixture(autouse=True, params=["stand-in", pytest.param("gpu", marks=pytest.mark.gpu)])
def device(request):
    if request.param == "stand-in":
        with stand_in_gpu():
            yield
    elif missing_gpu():
        pytest.skip(missing_gpu())
    else:
        yield


def up(host):
    return backend.to_device(host, "gpu")


def random(kind, *shape):
    real, imaginary = np.random.default_rng(shape).standard_normal((2, *shape))
    return (real + 1j * imaginary if kind in "FD" else real).astype(kind)


def assert_close(found, expected):
    scale = np.abs(expected).max() * np.finfo(expected.dtype).eps
    assert_allclose(to_host(found), expected, rtol=0, atol=100 * scale)


@each_type
def test_products_of_any_views(kind):
    host = random(kind, 3, 90, 90)
    moved = up(host)
    views = [
        lambda x, m, n: x[0, 2 : 2 + m, 5 : 5 + n],
        lambda x, m, n: x[1, 1 : 1 + n, :m].T,
        lambda x, m, n: x[2, : 2 * m : 2, : 2 * n : 2],
        lambda x, m, n: x[:, :m, 3 : 3 + n],
        lambda x, m, n: x[:, :n, :m].swapaxes(1, 2),
    ]
    for left, right, (m, k, n) in product(views, views, [(7, 40, 11), (1, 9, 5), (6, 1, 1)]):
        expected = left(host, m, k) @ right(host, k, n)
        assert_close(matmul(left(moved, m, k), right(moved, k, n)), expected)


@each_type
def test_a_gram_matrix_in_strips(kind):
    rows_pm, before_mm = random(kind, 30, 1700), random(kind, 1700, 1700)
    backend.add_gram(total_mm := up(before_mm), up(rows_pm))
    assert_close(np.triu(to_host(total_mm)), np.triu(before_mm + rows_pm.T @ rows_pm.conj()))


@pytest.mark.parametrize("kind", "fF")
def test_tensor_cores_are_used_only_if_asked_for_and_round_as_emulated(kind):
    left, right = random(kind, 512, 256), random(kind, 256, 512)
    assert_close(matmul(up(left), up(right)), left @ right)
    found = to_host(matmul(up(left), up(right), tensor=True))
    assert 3e-3 < np.abs(found - left @ right).max() < 0.1
    # A card may round ties the other way.
    assert np.median(np.abs(found - tensor_product(left, right))) < 1e-4


def test_long_sums_on_tensor_cores_are_not_too_small():
    values_nx = random("f", 16, 1_300_000)
    exact_n = (values_nx.astype(float) ** 2).sum(axis=1)
    assert np.all(np.diag(tensor_product(values_nx, values_nx.T)) < (1 - 1e-3) * exact_n)
    moved_nx = up(values_nx)
    assert_allclose(np.diag(to_host(inner_products(moved_nx, moved_nx, True))), exact_n, 3e-5)
    assert_allclose(np.diag(to_host(matmul(moved_nx, moved_nx.T, tensor=True))), exact_n, 1e-4)


@each_type
@pytest.mark.parametrize("width", [1, 1500])
def test_gathering_and_scattering(kind, width):
    source, row_x = random(kind, 9, width), np.array([7, 0, 3, 8], np.int32)
    weight_x = random(kind.lower(), 4)
    assert_close(backend.take_rows(up(source), up(row_x)), source[row_x])
    taken = backend.take_rows(up(source), up(row_x), up(weight_x))
    assert_close(taken, weight_x[:, None] * source[row_x])
    rows.scatter(total := up(source), taken, up(row_x), up(weight_x))
    source[row_x] *= 1 + weight_x[:, None] ** 2
    assert_close(total, source)


def test_inverses_by_blocks_and_with_pivots_where_a_block_is_singular(monkeypatch):
    factor_xmm, pivoted = random("D", 3, 150, 150), []
    polarisation_xmm = (0.05 - 0.01j) * factor_xmm @ factor_xmm.conj().swapaxes(1, 2)
    inverse = backend.inverse
    monkeypatch.setattr(backend, "inverse", lambda each: pivoted.append(1) or inverse(each))
    for singular in (False, True):
        if singular:
            polarisation_xmm[1] = np.eye(150) - np.eye(150)[::-1]
        found = [to_host(each) for each in backend.resolvents(up(polarisation_xmm))]
        assert_allclose(found, np.linalg.inv(np.eye(150) - polarisation_xmm), rtol=0, atol=1e-10)
        assert bool(pivoted) == singular


def test_copies_stay_within_the_budget_and_go_with_their_originals(monkeypatch):
    monkeypatch.setattr(CACHE, "budget", 2000)
    first, second, third = (np.full(100, each) for each in (1.0, 2.0, 3.0))
    copies = [placed(each, "gpu") for each in (first, second, first, third)]
    assert placed(first, "gpu") is copies[0] is copies[2]
    assert placed(second, "gpu") is not copies[1]
    assert CACHE.size == 1600
    result = fetched(copies[3])
    assert placed(result, "gpu") is copies[3]
    del first, second, third, result
    gc.collect()
    assert CACHE.size == 0

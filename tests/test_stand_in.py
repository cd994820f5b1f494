"""The stand-in for CuPy computes what NumPy does, and catches what would go wrong on a GPU."""

import pickle
import sys

import numpy as np
import pytest
from array_api_compat import array_namespace, is_cupy_array, is_numpy_array
from stand_in import stand_in_gpu
from stand_in_blas import round_to_tf32, tensor_product

from qsgw_dask.device.backend import like, to_device, to_host

HOST = np.random.default_rng(0).normal(size=(4, 4, 2)).view(complex)[..., 0]


@pytest.fixture
def transfers():
    with stand_in_gpu() as counted:
        yield counted


def in_place(xp, a):
    b = xp.zeros_like(a)
    b[1:3] += 2 * a[:2]
    b[xp.arange(2) * 3] -= a[2:]
    b.real *= np.float64(3)
    row = b[0]
    row /= 2
    xp.matmul(a, a, out=a)
    return b + a


@pytest.mark.parametrize(
    "compute",
    [
        in_place,
        lambda xp, a: np.float32(2) * a.T @ xp.conj(a.mT) - 1 / a**2,
        lambda xp, a: xp.reshape(a, (-1,)).view(xp.float64).reshape(8, 4).astype(xp.float32),
        lambda xp, a: xp.concat([xp.triu(a, k=1), xp.take(a, xp.arange(2), axis=0)]),
        lambda xp, a: xp.tensordot(a, xp.stack([a, a], axis=2), axes=1),
        lambda xp, a: xp.linalg.inv(xp.eye(4, dtype=xp.complex128) - a),
        lambda xp, a: xp.linalg.solve(a, xp.matrix_transpose(a)),
        lambda xp, a: xp.linalg.eigh(a)[0],
        lambda xp, a: xp.where(a.imag > 0, a, 0).sum(),
        lambda xp, a: xp.einsum("ij,ij->i", a, like(HOST, a)),
    ],
)
def test_it_computes_what_numpy_does(transfers, compute):
    array = to_device(HOST, "gpu")
    result = compute(array_namespace(array), array)
    assert is_cupy_array(result) and not is_numpy_array(result)
    expected = compute(array_namespace(HOST), HOST.copy())
    np.testing.assert_array_equal(to_host(result), expected, strict=True)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda xp, a: np.asarray(a),
        lambda xp, a: np.concatenate([a, a]),
        lambda xp, a: np.sqrt(a),
        lambda xp, a: a + HOST,
        lambda xp, a: HOST * a,
        lambda xp, a: HOST @ a,
        lambda xp, a: a + [1, 2, 3, 4],  # noqa: RUF005
        lambda xp, a: a[np.arange(2)],
        lambda xp, a: a[:, [0, 1]],
        lambda xp, a: a.__setitem__(0, HOST[0]),
        lambda xp, a: HOST.copy().__setitem__(0, a[0]),
        lambda xp, a: xp.take(a, np.arange(2), axis=0),
        lambda xp, a: xp.concat([a, HOST]),
        lambda xp, a: xp.sqrt(HOST),
        lambda xp, a: a.real.max(initial=0),
        lambda xp, a: xp.add(a, a, where=True),
        lambda xp, a: xp.take(a, xp.arange(2), 0, None, "clip"),
    ],
)
def test_mistakes_are_refused(transfers, mistake):
    array = to_device(HOST, "gpu")
    with pytest.raises(TypeError):
        mistake(array_namespace(array), array)


def test_what_is_not_listed_is_missing(transfers):
    array = to_device(HOST, "gpu")
    assert not hasattr(array_namespace(array), "block")
    assert not hasattr(array, "setflags")


def test_transfers_and_waits_are_counted(transfers):
    array = to_device(HOST, "gpu")
    assert array_namespace(array).asarray(array) is array
    total = (array @ array).real.sum()
    assert (transfers.uploads, transfers.upload_bytes, transfers.downloads) == (1, 256, 0)
    float(total), bool(total > 0), total.item(), array[array.real > 0]
    assert transfers.downloads == 4
    before = transfers.download_bytes
    pickle.loads(pickle.dumps(array))
    assert (transfers.uploads, transfers.download_bytes - before) == (2, 256)
    assert transfers.sites["upload", "test_stand_in.py:test_transfers_and_waits_are_counted"] == 2


def test_the_device_has_its_own_copy(transfers):
    host = np.ones(3)
    array = to_device(host, "gpu")
    host[0] = to_host(array)[1] = 5
    assert to_host(array).tolist() == [1, 1, 1]


def test_a_singular_matrix_is_silent_unless_asked(transfers):
    import cupy
    import cupyx

    with cupyx.errstate(linalg="raise"), pytest.raises(np.linalg.LinAlgError):
        cupy.linalg.inv(cupy.ones((2, 2)))
    assert np.isnan(cupy.linalg.inv(cupy.ones((2, 2))).get()).all()


def test_tf32_keeps_ten_bits():
    given = np.float32([1 + 2**-10, 1 + 2**-12, -1 - 3 * 2**-12, 2 - 2**-12])
    assert round_to_tf32(given).tolist() == [1 + 2**-10, 1, -1 - 2**-10, 2]


@pytest.mark.parametrize("kind", "fF")
def test_tensor_cores_cut_off_their_sums(kind):
    """Three quarters of the last bit would be rounded up."""
    left = np.zeros((2, 16), kind)
    left[:, 0], left[:, 8] = [1, -1], [3 * 2.0**-25, -3 * 2.0**-25]
    assert tensor_product(left, np.ones((16, 1), kind)).tolist() == [[1], [-1]]
    assert np.all(np.abs(left[:, 0] + left[:, 8]) > 1)


def test_the_modules_are_put_back():
    before = sys.modules.get("cupy"), sys.modules.get("array_api_compat.cupy")
    with stand_in_gpu():
        array_namespace(to_device(HOST, "gpu"))
    assert (sys.modules.get("cupy"), sys.modules.get("array_api_compat.cupy")) == before

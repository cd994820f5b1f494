"""A real GPU against the CPU, and against what the stand-in assumes of it."""

import numpy as np
import pytest
from ase.build import bulk
from distributed import Client
from workflow_runs import MEV, SMALL, boron_nitride, qsgw, small_run

import qsgw_dask
from qsgw_dask.device.backend import array_namespace, to_device, to_host
from qsgw_dask.errors import InputError
from qsgw_dask.parallel.clusters.gpu import device_memory, find_gpus, gpu_cluster
from qsgw_dask.parallel.clusters.resources import DEVICE, HOST
from qsgw_dask.settings import make_settings

pytestmark = pytest.mark.gpu
ON_GPU = {DEVICE: 1}


@pytest.fixture(scope="module", autouse=True)
def gpus():
    try:
        return find_gpus()
    except InputError as error:
        pytest.skip(str(error))


@pytest.fixture(scope="module")
def client():
    with (
        gpu_cluster(make_settings({"device": "gpu"}).resources) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def gpu_workers(client):
    workers = client.scheduler_info(n_workers=-1)["workers"]
    return [address for address, each in workers.items() if DEVICE in each["resources"]]


def test_cpu_workers_see_no_device(client):
    def count():
        import cupy

        return cupy.cuda.runtime.getDeviceCount()

    with pytest.raises(RuntimeError, match="cudaErrorNoDevice"):
        client.submit(count, resources={HOST: 1}).result()


def test_each_worker_has_a_device_to_itself(client, gpus):
    assert len(gpu_workers(client)) == len(gpus)
    assert 0.5 < device_memory(client) / min(each.memory for each in gpus) < 0.9


def test_partial_sums_move_between_processes(client):
    device_memory(client)
    sums = client.submit(lambda: {(0, 1): to_device(np.arange(4.0), "gpu")[::2]}, resources=ON_GPU)
    for worker in gpu_workers(client):
        moved = client.submit(lambda each: to_host(each[0, 1]), sums, workers=worker, pure=False)
        assert moved.result().tolist() == [0, 2]


def test_a_singular_matrix_raises_inside_errstate(client):
    def invert(shape):
        import cupyx

        ones = to_device(np.ones(shape, complex), "gpu")
        with cupyx.errstate(linalg="raise"):
            array_namespace(ones).linalg.inv(ones)

    for shape in ((3, 3), (2, 3, 3)):
        with pytest.raises(np.linalg.LinAlgError):
            client.submit(invert, shape, resources=ON_GPU).result()


@pytest.mark.parametrize(
    ("structure", "more"),
    [(boron_nitride(), {}), (bulk("Fe", a=2.87), {"moments": [2.5]})],
    ids=["BN", "Fe"],
)
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 0.1 * MEV), ("mixed", 5 * MEV)])
def test_sigma_is_that_of_the_cpu(tmp_path, structure, more, precision, tolerance):
    cpu = small_run(structure, tmp_path / "cpu.zarr", precision="double", **more)
    options = SMALL | more | {"device": "gpu", "precision": precision, "iterations": 1}
    gpu = qsgw_dask.run(structure, tmp_path / "gpu.zarr", **options)
    for term in ("sigma_x", "sigma_c"):
        np.testing.assert_allclose(gpu.dataset[term], cpu.dataset[term], atol=tolerance, rtol=0)


def test_the_doctor_finds_nothing_wrong(capsys, gpus):
    assert qsgw("doctor") == 0
    assert capsys.readouterr().out.count("ok: ") == 1 + len(gpus)

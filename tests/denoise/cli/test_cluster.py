"""Two worker processes on loopback."""

import os
import signal
import socket
import time
from pathlib import Path

import numpy as np
import pytest
import tifffile

from denoise import denoise

distributed = pytest.importorskip("distributed")
zarr = pytest.importorskip("zarr")
pytestmark = pytest.mark.usefixtures("small_blocks")


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster:
        yield cluster


def test_a_dask_array(cluster, volume, same):
    import dask.array as da

    with distributed.Client(cluster):
        same(denoise(da.from_array(volume(), (13, 40, 29))).compute(), denoise(volume()))


@pytest.mark.parametrize("axes", ["ZYX", "TYX"])
def test_the_command_to_one_file(cluster, command, volume, same, axes):
    tifffile.imwrite("v.tif", volume((10, 70, 66)), compression="zlib")
    command(f"denoise v.tif --axes {axes} -o here.tif --scheduler threads")
    done = cluster.scheduler.n_tasks
    command(f"denoise v.tif --axes {axes} -o there.tif --scheduler {cluster.scheduler_address}")
    assert cluster.scheduler.n_tasks > done
    same(tifffile.imread("there.tif"), tifffile.imread("here.tif"))


def test_a_worker_killed_during_the_run(cluster, command, volume, monkeypatch):
    zarr.create_array("v.zarr", data=volume((64, 96, 96)), chunks=(32, 32, 32))
    command("denoise v.zarr -o calm.zarr --scheduler threads")
    with distributed.Client(cluster, set_as_default=False) as client:
        address, victim = client.run(os.getpid).popitem()

    def logger(label, total, unit):
        blocks = iter(range(total))
        return lambda *_: next(blocks) == 2 and "denoising" in label and os.kill(victim, signal.SIGKILL)

    monkeypatch.setattr("inverse._shared.terminal._logger", logger)
    command(f"denoise v.zarr -o rough.zarr --scheduler {cluster.scheduler_address}")
    deadline = time.monotonic() + 30  # The last blocks may arrive before the news of the death.
    while address in cluster.scheduler.workers and time.monotonic() < deadline:
        time.sleep(0.01)
    assert address not in cluster.scheduler.workers
    assert np.array_equal(zarr.open("rough.zarr"), zarr.open("calm.zarr"))


def test_no_scheduler_there(command, volume, monkeypatch):
    monkeypatch.setattr("denoise.pipeline.workers._CONNECT_SECONDS", 0.2)
    np.save("v.npy", volume((50, 50)))
    with socket.socket() as closed:  # The port is ours, and nothing listens on it.
        closed.bind(("127.0.0.1", 0))
        error = command(f"denoise v.npy --scheduler tcp://127.0.0.1:{closed.getsockname()[1]}", status=1).err
    assert "no Dask scheduler answers" in error and error.count("\n") == 1
    assert [path.name for path in Path().iterdir()] == ["v.npy"]
    assert "missing port" in command("denoise v.npy --scheduler nonsense", status=1).err

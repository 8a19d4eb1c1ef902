"""A Dask scheduler and its workers as programs of their own, and stores that fail."""

import os
import threading
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from pathlib import Path

import pytest
from distributed import Client
from operations.archives import differences, products
from operations.processes import free_port, running, wait_for
from s3_server import environment

import vigpipe
from vigpipe import VigpipeError
from vigpipe.config import load_config
from vigpipe.errors import TransientError
from vigpipe.execution import cluster as feeding
from vigpipe.execution import connection
from vigpipe.execution.executor import Executor
from vigpipe.io.files.folder import FilesSink
from vigpipe.pipeline import write
from vigpipe.pipeline.opening import open_run
from vigpipe.pipeline.run import run_stages

LOOPBACK = "--host", "127.0.0.1", "--protocol", "tcp", "--no-dashboard"
LOOPBACK += "--dashboard-address", "127.0.0.1:0"


@dataclass
class Cluster:
    address: str
    client: Client
    scheduler: object
    workers: list


@contextmanager
def started_cluster(folder, workers, env=None):
    with ExitStack() as stack:
        port = free_port()
        address = f"tcp://127.0.0.1:{port}"
        command = "dask", "scheduler", *LOOPBACK, "--port", port
        scheduler = stack.enter_context(running(folder / "scheduler", *command, env=env))
        command = "dask", "worker", address, *LOOPBACK, "--nthreads", 1, "--no-nanny", "--name"
        programs = [
            stack.enter_context(running(folder / f"worker{n}", *command, f"worker{n}", env=env))
            for n in range(workers)
        ]
        wait_for(lambda: "Scheduler at" in scheduler.output, scheduler)
        client = stack.enter_context(Client(address, set_as_default=False))
        wait_for(lambda: len(client.nthreads()) == workers, scheduler, *programs)
        yield Cluster(address, client, scheduler, programs)


@pytest.fixture(scope="module")
def cluster(moto, tmp_path_factory):
    folder = tmp_path_factory.mktemp("cluster")
    with started_cluster(folder, 2, environment(moto.endpoint)) as started:
        yield started


def run(source, out, progress=None, **settings):
    return run_stages(str(source), str(out), load_config(settings), progress)


def test_s3_to_s3_with_a_worker_killed_equals_a_local_run(cluster, bucket, direct):
    victim = cluster.workers[0]

    def batches_of_victim(dask_scheduler):
        workers = dask_scheduler.workers.values()
        return sum(len(each.processing) for each in workers if each.name == "worker0")

    def progress(stage, done, total):
        if stage == "write" and done and cluster.client.run_on_scheduler(batches_of_victim):
            victim.kill()

    def hold_up_writes():
        """So that the victim is sure to be inside a batch, with its output not yet stored."""
        FilesSink.write = lambda *_: threading.Event().wait()

    workers = cluster.client.scheduler_info()["workers"]
    cluster.client.run(
        hold_up_writes, workers=[a for a in workers if workers[a]["id"] == "worker0"]
    )
    run(f"{bucket}/photos", f"{bucket}/out", progress, scheduler=cluster.address, batch_size=1)
    assert victim.process.returncode == -9
    assert not differences(products(f"{bucket}/out"), direct)
    for worker in cluster.workers:
        assert list(worker.log.parent.iterdir()) == [worker.log]


def test_workers_cannot_write_for_a_run_that_is_over(cluster, bucket):
    source, out = f"{bucket}/photos", f"{bucket}/out"
    with open_run(source, out, load_config(scheduler=cluster.address)) as dead:
        permit = dead.executor.permit
        assert cluster.client.submit(lambda: permit.call(len, [1, 2])).result() == 2
    dead.workspace.write(permit.key, {})  # as a kill would have left it
    with open_run(source, out, load_config()), pytest.raises(VigpipeError, match="does not see"):
        cluster.client.submit(lambda: permit.call(len, [1])).result()


@pytest.mark.skipif(not Path("/proc/self/cwd").exists(), reason="needs Linux's /proc")
@pytest.mark.parametrize("unshared", ["source", "out"])
def test_a_disk_that_workers_do_not_share_is_refused(
    cluster, photos, tmp_path, monkeypatch, unshared
):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "source").symlink_to(photos)
    places = {name: tmp_path / name for name in ("source", "out")}
    places[unshared] = f"/proc/self/cwd/{unshared}"  # one path, but another folder in each process
    with pytest.raises(VigpipeError, match=f"worker does not see this run's {places[unshared]};"):
        run(*places.values(), scheduler=cluster.address)
    assert not [worker for worker in cluster.workers if (worker.log.parent / "out").exists()]


def test_a_run_does_not_hang_without_workers_or_its_scheduler(photos, tmp_path, monkeypatch):
    monkeypatch.setattr(connection, "CONNECT_SECONDS", 5)
    with started_cluster(tmp_path, 0) as empty:
        with monkeypatch.context() as patch, pytest.raises(VigpipeError, match="no workers"):
            patch.setattr(feeding, "WAIT_FOR_WORKERS_SECONDS", 0)
            run(photos, tmp_path / "out", scheduler=empty.address)
        empty.client.close()
        with pytest.raises(VigpipeError, match="lost the Dask scheduler"):
            run(
                photos, tmp_path / "out", lambda *_: empty.scheduler.kill(), scheduler=empty.address
            )


def test_worker_processes_equal_threads(photos, flat, direct_flat, tmp_path, monkeypatch):
    monkeypatch.setattr(FilesSink, "write", None)  # here, so only another process can write
    run(photos, tmp_path, profiles=flat, processes=True, workers=2)
    assert not differences(products(tmp_path), direct_flat)


@pytest.mark.parametrize(
    ("workers", "smaller", "expected"),
    [(4, {"BATCH_PIXELS": 10**6}, True), (2, {"BATCH_PIXELS": 10**6}, False), (4, {}, False),
     (4, {"BATCH_PIXELS": 10**6, "SMALL_FRAME_PIXELS": 1000}, False)],
)  # fmt: skip
def test_processes_are_for_many_small_frames_on_many_cores(
    photos, flat, tmp_path, monkeypatch, workers, smaller, expected
):
    asked, on_threads = [], Executor.map

    def noting(*arguments, processes=False, **options):
        asked.append(processes)
        return on_threads(*arguments, **options)

    monkeypatch.setattr(Executor, "map", noting)
    for name, value in smaller.items():
        monkeypatch.setattr(write, name, value)
    run(photos, tmp_path, profiles=flat, workers=workers)
    assert any(asked) == expected


def test_a_worker_process_that_dies_is_one_line_and_is_replaced():
    with closing(Executor(load_config(workers=1))) as executor:
        options = {"stage": "write", "total": 1, "processes": True}
        with pytest.raises(TransientError, match="a worker process died"):
            list(executor.map(lambda batch: os._exit(1), [[0]], **options))
        assert list(executor.map(lambda batch: os.getppid(), [[0]], **options)) == [os.getpid()]


def test_an_unknown_cluster_class_is_refused_before_anything_is_written(photos, tmp_path):
    with pytest.raises(VigpipeError, match=r"cannot import the cluster class distributed\.Nope"):
        vigpipe.run(photos, tmp_path / "out", cluster={"class": "distributed.Nope"})
    assert not (tmp_path / "out").exists()

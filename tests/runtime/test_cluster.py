"""Against a real scheduler and two worker processes on loopback."""

import logging
import os
import socket
from collections import Counter
from contextlib import contextmanager
from unittest import mock

import cluster_tasks as tasks
import dask
import numpy as np
import pytest
from cohorts import app, assert_same_images, cohort
from distributed import Client, LocalCluster
from scans import MASK, image, noisy, series

import neurotpst as nt
from neurotpst.runtime import cluster, messages
from neurotpst.runtime.cluster import WorkerLost, connect

ON_LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "silence_logs": logging.CRITICAL,
}


@pytest.fixture(scope="module")
def client():
    # Workers start with two BLAS threads, so that a task has to limit them itself.
    with (
        mock.patch.dict(os.environ, OPENBLAS_NUM_THREADS="2"),
        dask.config.set({"distributed.scheduler.allowed-failures": 1}),
        LocalCluster(n_workers=2, threads_per_worker=1, **ON_LOOPBACK) as local,
        Client(local, set_as_default=False) as client,
    ):
        yield client


@contextmanager
def one_worker_killed(client, tmp_path):
    client.wait_for_workers(2, timeout=60)
    before = set(client.nthreads())
    client.register_plugin(tasks.KillOne(tmp_path / "killed"), name="killer")
    yield
    client.unregister_worker_plugin("killer")
    assert len(before - set(client.nthreads())) == 1


def test_without_a_scheduler_tasks_run_here_when_asked_for():
    seen = []
    with connect(None) as workers:
        results = workers.map(tasks.remember, "abc", seen)
        assert (workers.is_local, next(results)[0], seen) == (True, "a", ["a"])


def test_the_threads_of_a_worker_share_its_memory():
    sizes = {"n_workers": 1, "threads_per_worker": 2, "memory_limit": 4e9}
    with (
        LocalCluster(**sizes, **ON_LOOPBACK) as local,
        Client(local, set_as_default=False) as client,
        connect(client) as workers,
    ):
        (limit,) = workers.map(tasks.memory, [None])
    assert 1.8e9 < limit < 2e9


def test_items_stream_in_order_and_the_shared_object_lives_on(client):
    client.wait_for_workers(2, timeout=60)
    items = iter(range(40))
    with connect(client) as workers:
        results = workers.map(tasks.remember, items, [])
        first = next(results)
        assert items.__length_hint__() >= 35
        results = [first, *results]
    assert [item for item, _, _ in results] == list(range(40))
    counts = Counter(process for _, process, _ in results)
    assert len(counts) == 2
    for process, count in counts.items():
        assert sorted(n for _, p, n in results if p == process) == list(range(1, count + 1))


def test_nothing_stays_behind_when_the_caller_stops_early(client):
    with connect(client) as workers:
        results = workers.map(tasks.remember, range(40), [])
        next(results)
    assert client.status == "running"
    plugins = client.run(lambda dask_worker: list(dask_worker.plugins))
    assert not [name for names in plugins.values() for name in names if "neurotpst" in name]


def test_messages_and_errors_reach_the_caller(client):
    with (
        connect(client) as workers,
        messages.collect() as said,
        pytest.warns(nt.NeurotpstWarning, match="careful"),
        pytest.raises(nt.InputError, match=r"^The item is bad\.$"),
    ):
        list(workers.map(tasks.speak, [1, 2, "bad"]))
    assert (said.notes, said.warnings) == (["note 1", "note 2"], ["careful"])


def test_a_task_has_one_thread(client):
    assert set(client.run(os.getenv, "OPENBLAS_NUM_THREADS").values()) == {"2"}
    with connect(client) as workers:
        assert set(workers.map(tasks.count_threads, range(4))) == {1}


def test_workers_of_another_version_are_refused(client, monkeypatch):
    monkeypatch.setattr(cluster, "__version__", "0.0")
    with connect(client) as workers, pytest.raises(nt.InputError, match="same version"):
        list(workers.map(abs, [1]))


@pytest.mark.parametrize(
    ("data", "settings"),
    [(series(4), {"n_bootstrap": 3}), (noisy(), {"tile_size": 8, "n_bootstrap": 3})],
    ids=["frames", "tiles"],
)
def test_a_killed_worker_changes_no_image(client, tmp_path, data, settings):
    here = nt.denoise(image(data), image(MASK), n_jobs=1, **settings)
    with one_worker_killed(client, tmp_path):
        there = nt.denoise(image(data), image(MASK), n_jobs=1, scheduler=client, **settings)
    np.testing.assert_array_equal(there.img.dataobj, here.img.dataobj)
    np.testing.assert_array_equal(there.se_img.dataobj, here.se_img.dataobj)


@pytest.mark.slow
def test_a_killed_worker_changes_no_cohort(client, tmp_path):
    raw = cohort(tmp_path / "raw", 2)
    assert app(raw, tmp_path / "here", "participant", "--nprocs", 1) == 0
    with one_worker_killed(client, tmp_path):
        address = client.scheduler.address
        assert app(raw, tmp_path / "there", "participant", "--scheduler", address) == 0
    assert_same_images(tmp_path / "here", tmp_path / "there")


def test_a_task_that_kills_every_worker_is_given_up(client):
    with connect(client) as workers:
        results = dict(workers.finish(tasks.die_on, ["fatal", "a", "b", "c"]))
    assert isinstance(results.pop("fatal"), WorkerLost)
    assert results == {"a": "a", "b": "b", "c": "c"}


def test_a_scheduler_that_cannot_be_reached(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 0.5)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        raw = cohort(tmp_path / "raw", 1)
        assert app(raw, tmp_path / "out", "participant", "--scheduler", address) == 2
    assert f"No Dask scheduler answers at {address}" in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_a_scheduler_that_goes_away(monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_TO_CONNECT", 1)

    def items():
        yield 1
        local.close()
        yield 2

    with (
        LocalCluster(n_workers=0, **ON_LOOPBACK) as local,
        connect(local.scheduler_address) as workers,
        pytest.raises(nt.NeurotpstError, match="went away"),
    ):
        list(workers.map(abs, items()))

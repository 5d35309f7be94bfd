"""A real Dask cluster on loopback gives a local run's results, whatever befalls its workers."""

import json
import os
import signal
import subprocess
import sys
import threading
import time
from contextlib import closing

import polars as pl
import pytest
from distributed import Client
from polars.testing import assert_frame_equal

import ptsjax
from ptsjax.api import estimate_study, read_for
from ptsjax.batch.cluster import Cluster
from ptsjax.settings import Settings
from tests import helpers


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    file = tmp_path_factory.mktemp("dask") / "scheduler.json"
    loopback = (
        f"--host 127.0.0.1 --no-dashboard --dashboard-address 127.0.0.1:0 --scheduler-file {file}"
    )
    worker = "worker --nthreads 1 --no-nanny --preload ptsjax.process"
    processes = [
        subprocess.Popen(
            [sys.executable, "-m", "dask", *f"{role} {loopback}".split()],
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        for role in ("scheduler --port 0", worker, worker)
    ]
    try:
        with Client(scheduler_file=str(file), timeout=60, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=60)
            yield client
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """GPS points of four parallel streets, in files by the hour that cut through trips."""
    folder = tmp_path_factory.mktemp("study")
    points = pl.concat(
        helpers.probes(seed=seed, interval_s=2).select(
            pl.col("vehicle_id") + 100_000 * seed,
            "time",
            "speed",
            x="distance",
            y=pl.lit(500 * seed),
        )
        for seed in range(4)
    )
    for (hour,), part in points.group_by(pl.col("time") // 3600):
        part.write_parquet(folder / f"{hour}.parquet")
    movements = "".join(
        f"[[movement]]\nid = 'm{y}'\nlanes = 2\nsignal = {helpers.PLAN}\n"
        f"path = {json.dumps([[-300, y], [0, y]])}\nstop_bar = [0, {y}]\n"
        for y in range(0, 2000, 500)
    )
    (folder / "study.toml").write_text(
        f"trajectories = '*.parquet'\nstart = 0\nend = 14400\n{movements}"
    )
    return folder / "study.toml"


@pytest.fixture(scope="module")
def local(study):
    return ptsjax.estimate(study, model="paper")


def test_workers_read_the_files_and_a_second_run_resumes(
    client, study, local, tmp_path, monkeypatch
):
    monkeypatch.setattr("ptsjax.inputs.points.read_batches", None)  # in this process alone
    with closing(Cluster(client.scheduler.address, "cpu")) as cluster:
        for resumed in (0, 4):
            loaded, source = read_for(study, cluster)
            remote = estimate_study(
                loaded, Settings(model="paper"), cluster, tmp_path, source=source
            )
            assert remote.run["work"]["resumed"] == resumed
            assert_frame_equal(remote.estimates, local.estimates)
        assert remote.run["study"] == local.run["study"]
        assert remote.fit("m0").events.probes == local.fit("m0").events.probes
    monkeypatch.undo()
    assert remote.fit("m500").events.probes == local.fit("m500").events.probes


def test_a_worker_times_a_junction_from_all_of_its_probes(client, study):
    text = study.read_text().replace(helpers.PLAN, "'infer'\nintersection = 'one'")
    (inferred := study.with_name("inferred.toml")).write_text(text)
    local, remote = (
        ptsjax.estimate(inferred, model="paper", pool=False, scheduler=scheduler)
        for scheduler in (None, client.scheduler.address)
    )
    assert_frame_equal(remote.estimates, local.estimates)
    assert_frame_equal(remote.plans, local.plans)
    assert local.plans["cycle_s"].to_list() == [90] * 4


def test_a_bad_file_is_named_by_the_worker_that_reads_it(client, tmp_path):
    path = helpers.write_study(
        tmp_path, "vehicle_id,time,distance\n1,0,-50\n1,1,-40\n1,2,-30\n1,noon,-9\n"
    )
    with pytest.raises(ptsjax.InputError, match=r"^probes.csv, line 5"):
        ptsjax.estimate(path, scheduler=client.scheduler.address)


def test_a_result_that_is_slow_to_download_arrives(client):
    class Slow:
        def __reduce__(self):
            time.sleep(1.5)
            return int, (7,)

    with closing(Cluster(client.scheduler.address, "cpu")) as cluster:
        assert cluster.download(cluster.submit(Slow)) == 7


def test_one_lost_worker_changes_nothing_and_losing_all_ends_the_run(
    client, study, local, monkeypatch
):
    pids, killed = client.run(os.getpid), []

    def kill_one_that_estimates():
        deadline = time.monotonic() + 120
        while not killed and time.monotonic() < deadline:
            busy = [w for w, tasks in client.processing().items() if "estimate_batch" in str(tasks)]
            killed.extend(pids.pop(worker) for worker in busy[:1])
            time.sleep(0.01)
        os.kill(killed[0], signal.SIGKILL)

    killer = threading.Thread(target=kill_one_that_estimates)
    killer.start()
    remote = ptsjax.estimate(study, model="paper", scheduler=client.scheduler.address)
    killer.join()
    assert len(killed) == 1 and remote.run["device"].startswith("dask")
    assert_frame_equal(remote.estimates, local.estimates)
    assert_frame_equal(remote.queues, local.queues)

    with closing(Cluster(client.scheduler.address, "cpu")) as cluster:
        monkeypatch.setattr("ptsjax.batch.cluster.WORKER_WAIT_S", 1)
        os.kill(*pids.values(), signal.SIGKILL)
        with pytest.raises(ptsjax.InputError, match="no worker for 1 s"):
            cluster.download(cluster.submit(time.sleep, 30))

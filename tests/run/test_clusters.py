import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from support import files_in, invoke, lease_job, segment

import npi_dist
from npi_dist import InputError, RunError
from npi_dist.clusters.choice import Cluster
from npi_dist.clusters.workers import Workers
from npi_dist.run.tasks import RunKey, simulate_block

JOB = lease_job(segment(), scenarios=20_000)


def listening():
    return {each.laddr for each in psutil.Process().net_connections() if each.status == psutil.CONN_LISTEN}


def test_the_local_cluster_has_its_workers_and_opens_no_port():
    def thread_of(_):
        time.sleep(0.05)
        return threading.get_ident()

    before = listening()
    with Cluster("local", 3).start(blocks=100) as workers:
        assert len(set(workers.as_finished(thread_of, range(30)))) == 3
        assert listening() == before


@pytest.mark.parametrize("method", ["as_finished", "in_order"])
def test_tasks_in_flight_are_bounded(method):
    taken, results = [], []
    with ThreadPoolExecutor(2) as executor:
        for result in getattr(Workers(executor, lambda: 4), method)(abs, (taken.append(i) or i for i in range(100))):
            assert len(taken) - len(results) <= 4
            results.append(result)
    assert (results if method == "in_order" else sorted(results)) == list(range(100))


def test_a_callers_client_is_left_open(tmp_path, worker_processes):
    npi_dist.submit(JOB, tmp_path, cluster=worker_processes)
    assert worker_processes.submit(abs, -1).result() == 1


def test_a_worker_that_cannot_see_the_store_says_so(tmp_path, worker_processes):
    with pytest.raises(RunError, match="Every worker must see the store"):
        worker_processes.submit(simulate_block, RunKey(str(tmp_path), "run", 1), 0).result()


def test_a_wrong_address_leaves_the_old_store_alone(tmp_path, monkeypatch):
    monkeypatch.setattr("npi_dist.clusters.dask_clients._CONNECT_SECONDS", 0.5)
    npi_dist.submit(JOB, tmp_path, cluster="serial")
    before = files_in(tmp_path)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            npi_dist.submit(JOB, tmp_path, cluster=f"tcp://127.0.0.1:{ours.getsockname()[1]}", overwrite=True)
    assert files_in(tmp_path) == before


@pytest.mark.parametrize("cluster", ["local", "serial"])
def test_a_failing_block_ends_the_run_with_its_cause(here, monkeypatch, cluster):
    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("npi_dist.run.blocks.Blocks.write", full_disk)
    outcome = invoke("submit", "lease/job.toml", "--scenarios", "1e4", "--cluster", cluster)
    assert (outcome.exit_code, outcome.stdout) == (1, "")
    assert "No space left on device" in outcome.stderr
    assert "unfinished" in invoke("show", "job.zarr").stderr

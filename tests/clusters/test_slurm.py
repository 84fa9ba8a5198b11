"""A real Slurm on this machine, with the PBS commands that come with it."""

import os
import shutil
import signal
import socket
import ssl
import subprocess
import tempfile
from contextlib import ExitStack
from pathlib import Path

import psutil
import pytest
from support import COMMAND, files_in, free_port, needs, run_command, running, until, until_blocks, until_ended

import npi_dist

pytestmark = pytest.mark.slow

AWKWARD = "it's a $(touch x) `run`; 100%"


def slurm_settings(folder, host):
    return {
        "ClusterName": "test",
        "SlurmctldHost": f"{host}(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "SlurmUser": "root",
        "AuthInfo": f"socket={folder}/munge.sock",
        "StateSaveLocation": folder,
        "SlurmdSpoolDir": folder,
        "SlurmctldPidFile": folder / "ctld.pid",
        "SlurmdPidFile": folder / "d.pid",
        "SlurmctldLogFile": folder / "ctld.log",
        "SlurmdLogFile": folder / "d.log",
        "ProctrackType": "proctrack/linuxproc",
        "TaskPlugin": "task/none",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_CPU_Memory",
        "DefMemPerCPU": 500,
        "SlurmdParameters": "config_overrides",
        "SchedulerParameters": "batch_sched_delay=0",
        "ReturnToService": 2,
        "KillWait": 5,
        "MailProg": "/bin/true",
        "NodeName": f"{host} NodeAddr=127.0.0.1 CPUs=6 RealMemory=16000",
        "PartitionName": "debug Nodes=ALL Default=YES State=UP",
    }


def ask(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.split()


def queued(kind="slurm"):
    """To qstat, a job that Slurm is still clearing away has already ended."""
    return ask("squeue", "-h", "-o", "%i", *(["--states=PENDING,RUNNING"] if kind == "pbs" else []))


@pytest.fixture(scope="module")
def slurm():
    needs(os.geteuid() == 0 and all(map(shutil.which, ["slurmctld", "slurmd", "munged", "qsub"])), "Slurm, and root")
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        folder.chmod(0o755)  # munge refuses 700
        settings = slurm_settings(folder, socket.gethostname().split(".")[0])
        (folder / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in settings.items()))
        stack.enter_context(pytest.MonkeyPatch.context()).setenv("SLURM_CONF", str(folder / "slurm.conf"))
        subprocess.check_call(["mungekey", "-c", "-k", folder / "munge.key"])
        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "log", "seed")]
        stack.enter_context(running("munged", "--foreground", f"--socket={folder}/munge.sock", *files))
        until((folder / "munge.sock").exists)
        for command in (["slurmctld", "-D", "-c"], ["slurmd", "-D"]):
            daemon = stack.enter_context(running(*command))
            stack.callback(lambda daemon=daemon: (daemon.terminate(), daemon.wait(30)))
        until(lambda: ask("sinfo", "-h", "-o", "%T") == ["idle"])
        yield


@pytest.fixture
def profile(slurm, tmp_path, monkeypatch):
    def write(kind="slurm", extra=""):
        text = f'kind = "{kind}"\nworkers = 2\ninterface = "lo"\nshared_temp_directory = "{AWKWARD}"\n{extra}'
        (tmp_path / "profile.toml").write_text(text)
        return tmp_path / "profile.toml"

    monkeypatch.chdir(tmp_path)
    yield write
    for job in queued():
        ask("scancel", job)
    until(lambda: not queued())


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
@pytest.mark.parametrize("detach", [False, True], ids=["attached", "detached"])
def test_a_run_gives_the_local_runs_bytes_and_leaves_nothing(long_job, profile, tmp_path, kind, detach):
    (job, clean), store = long_job, tmp_path / f"{AWKWARD}.zarr"
    done = run_command("submit", job, "--out", store, "--cluster", profile(kind), *["--detach"] * detach)
    assert (done.returncode, done.stderr) == (0, "")
    if detach:
        assert npi_dist.status(store).state == "queued"
        assert until_ended(store).state == "complete"
        until(lambda: not queued())
    assert files_in(store) == clean
    assert not queued(kind)
    left = sorted(path.name for path in tmp_path.iterdir() if ".sh." not in path.name)  # Slurm's qsub ignores -o
    assert left == [AWKWARD, store.name, "profile.toml"]
    assert not files_in(tmp_path / AWKWARD)


def test_a_cancelled_worker_job_is_replaced(long_job, profile, tmp_path):
    (job, clean), store = long_job, tmp_path / "s"
    with running(COMMAND, "submit", job, "--out", store, "--cluster", profile(), "--workers", 1) as driver:
        until_blocks(store, 5)
        [first] = queued()
        ask("scancel", first)
        until(lambda: set(queued()) - {first})
        assert driver.wait(200) == 0
    assert files_in(store) == clean


@pytest.mark.parametrize("kind", ["slurm", "pbs"])
@pytest.mark.parametrize("started", [False, True], ids=["queued", "running"])
def test_cancel_leaves_the_queue_empty(long_job, profile, tmp_path, kind, started):
    hold = "" if started else f'job_extra_directives = ["{"--hold" if kind == "slurm" else "-h"}"]'
    npi_dist.submit(long_job[0], tmp_path / "s", scenarios=1e9, cluster=profile(kind, hold), detach=True)
    if started:
        until_blocks(tmp_path / "s")
    assert len(queued()) == (3 if started else 1)
    assert run_command("resume", tmp_path / "s").returncode == 2
    assert run_command("cancel", tmp_path / "s").returncode == 0
    assert not queued(kind)
    assert npi_dist.status(tmp_path / "s").state == "failed"


def test_every_port_wants_a_certificate_and_ctrl_c_frees_the_queue(long_job, profile, tmp_path):
    command = COMMAND, "submit", long_job[0], "--out", "s", "--scenarios", "1e9", "--cluster", profile(), "--workers", 1
    with running(*command) as driver:
        until_blocks(tmp_path / "s")
        worker_pids = [int(pid) for pid in ask("scontrol", "listpids")[5::5]]
        processes = [psutil.Process(pid) for pid in (driver.pid, *worker_pids)]
        ports = [each.laddr for process in processes for each in process.net_connections() if each.status == "LISTEN"]
        assert [address.ip for address in ports] == ["127.0.0.1"] * 2
        stranger = ssl.create_default_context()
        stranger.check_hostname, stranger.verify_mode = False, ssl.CERT_NONE
        for address in ports:
            with socket.create_connection(address, 10) as plain, stranger.wrap_socket(plain) as peer:
                try:
                    greeting = peer.recv(100)
                except (ssl.SSLError, ConnectionError):
                    greeting = b""
                assert greeting == b""
        driver.send_signal(signal.SIGINT)
        assert driver.wait(60) == 130
    assert not queued()
    assert not list(tmp_path.rglob("tls.key"))


def test_workers_and_the_driver_retire_before_their_walltime(long_job, profile, tmp_path):
    store, cluster = tmp_path / "s", profile(extra='walltime = "00:01:00"\ndriver_walltime = "00:01:15"')
    npi_dist.submit(long_job[0], store, scenarios=1e9, cluster=cluster, workers=1, detach=True)
    until_blocks(store)
    driver, worker = sorted(queued(), key=int)
    for job in (worker, driver):
        until(lambda job=job: job not in queued())
        assert "JobState=COMPLETED" in ask("scontrol", "show", "job", job)
    until_blocks(store, npi_dist.status(store).blocks_done + 3)
    npi_dist.cancel(store)
    assert not queued()


def test_workers_that_cannot_start_end_in_a_message(long_job, profile, tmp_path):
    failed = run_command("submit", long_job[0], "--out", "s", "--cluster", profile(extra='python = "/no/such/python"'))
    assert failed.returncode == 1
    assert "no worker arrived" in failed.stderr
    assert "/no/such/python: No such file" in failed.stderr

    npi_dist.resume("s", cluster=tmp_path / "profile.toml", detach=True)
    assert "the driver ended before it could start" in until_ended("s").cause


def test_a_job_that_the_queue_refuses_writes_nothing(long_job, profile, tmp_path):
    refused = run_command("submit", long_job[0], "--out", "s", "--cluster", profile(extra='queue = "absent"'))
    assert refused.returncode == 2
    assert "invalid partition" in refused.stderr.lower()
    assert list(files_in(tmp_path)) == ["profile.toml"]

"""A run on a batch queue: its fleet of worker jobs, and the job of a detached driver."""

import asyncio
import logging
import shutil
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from distributed import Client, Scheduler, SpecCluster

from npi_dist.clusters import tls
from npi_dist.clusters.dask_clients import LEAN, QuietScheduler, starting
from npi_dist.clusters.dask_workers import DaskWorkers
from npi_dist.clusters.handles import Handle
from npi_dist.clusters.job_scripts import PROFILE_COPY, driver_job, job_class, work_folder, worker_options
from npi_dist.clusters.profiles import QueueProfile
from npi_dist.clusters.queues import QUEUES, cancel_listed, is_listed
from npi_dist.errors import InputError, RunError

_ASK_SECONDS = 5  # between questions to the queue, which others share
_MOST_STILLBORN = 3


class Fleet(DaskWorkers):
    """Keeps as many worker jobs in the queue as the profile asks for."""

    def __init__(self, client: Client, cluster: SpecCluster, profile: QueueProfile, token: str) -> None:
        super().__init__(client, 60 * profile.wait_minutes)
        self._cluster, self._profile, self._token = cluster, profile, token
        self._asked, self._turn, self._stillborn = time.monotonic(), 0, 0
        self.jobs = self._handle()

    def tend(self) -> None:
        super().tend()
        self.jobs = self._handle()
        if time.monotonic() - self._asked > _ASK_SECONDS:
            self._asked = time.monotonic()
            self._look_for_stillborn()
        # Dask forgets the job of a worker that it has lost, but does not replace it.
        if len(self._cluster.worker_spec) < self._profile.workers:
            self._cluster.scale(self._profile.workers)

    def advice(self) -> str:
        folder = work_folder(self._profile, self._token)
        logs = sorted(folder.glob("worker-*.log"), key=lambda log: log.stat().st_mtime)
        last = logs[-1].read_text(errors="replace").strip().split("\n")[-1][:300] if logs else ""
        if last:
            return f"A worker's log in {folder} ends: {last}"
        return f"Check the queue and the profile, and that the nodes see {folder}"

    def _handle(self) -> Handle:
        return Handle(
            kind=self._profile.kind, ids=[job.job_id for job in list(self._cluster.workers.values()) if job.job_id]
        )

    def _look_for_stillborn(self) -> None:
        """Dask never hears of a job that ends before its worker connects."""
        assert self._cluster.scheduler is not None
        connected = {worker.name for worker in list(self._cluster.scheduler.workers.values())}
        absent = [(name, job) for name, job in list(self._cluster.workers.items()) if name not in connected]
        if connected:
            self._stillborn = 0
        if not absent:
            return
        self._turn += 1
        name, job = absent[self._turn % len(absent)]
        if job.job_id is None or is_listed(self._profile.kind, job.job_id, self._token) is False:
            self._cluster.worker_spec.pop(name, None)
            self._stillborn += 1
            if self._stillborn >= _MOST_STILLBORN:
                raise RunError(f"no worker arrived: their jobs end before they connect. {self.advice()}")


@contextmanager
def batch_workers(profile: QueueProfile, token: str) -> Iterator[Fleet]:
    folder = _make_folder(profile, token)
    try:
        for name, content in tls.new_keys().items():
            (folder / name).touch(0o600)
            (folder / name).write_text(content)
        with _start_scheduler(profile, token) as cluster, closing(Client(cluster, set_as_default=False)) as client:
            fleet = Fleet(client, cluster, profile, token)
            try:
                _submit_workers(cluster, profile)
                yield fleet
            finally:
                cancel_listed(profile.kind, fleet._handle().ids, token)
    except InputError:
        tidy(profile, token)
        raise
    finally:
        for name in tls.FILES:
            (folder / name).unlink(missing_ok=True)
    if not (folder / PROFILE_COPY).exists():  # a detached driver still writes its log there
        tidy(profile, token)


def launch_driver(profile: QueueProfile, location: str, token: str) -> Handle:
    folder, job = _make_folder(profile, token), driver_job(profile, token, location)
    (folder / PROFILE_COPY).write_text(profile.model_dump_json(exclude_none=True), "utf-8")
    try:
        with ThreadPoolExecutor(1) as thread:  # a notebook's own thread already runs an event loop
            thread.submit(asyncio.run, job.start()).result()
    except (RuntimeError, OSError, ValueError) as error:
        tidy(profile, token)
        raise _refused(profile, error) from None
    return Handle(kind=profile.kind, ids=[job.job_id], logs=str(folder))


def preview(profile: QueueProfile, location: str, token: str, *, detach: bool) -> str:
    worker = job_class(profile)("tls://SCHEDULER:PORT", name=0, **worker_options(profile, token))
    jobs = [driver_job(profile, token, location), worker] if detach else [worker]
    return "\n".join(job.job_script() for job in jobs)


def check_queue(profile: QueueProfile) -> None:
    command = QUEUES[profile.kind].submit
    if shutil.which(command) is None:
        raise InputError(f"--cluster: {command} is not on this machine's PATH. Submit from the cluster's login node")


def tidy(profile: QueueProfile, token: str) -> None:
    """Logs are kept after a failure alone."""
    shutil.rmtree(work_folder(profile, token), ignore_errors=True)


def _make_folder(profile: QueueProfile, token: str) -> Path:
    folder = work_folder(profile, token)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}. Give the profile another shared_temp_directory") from None
    return folder


def _start_scheduler(profile: QueueProfile, token: str) -> SpecCluster:
    security = tls.security_from(work_folder(profile, token))
    options = {
        "protocol": "tls://",
        "port": 0,
        "security": security,
        "interface": profile.scheduler_interface or profile.interface,
        "dashboard": bool(profile.dashboard_address),
        "dashboard_address": profile.dashboard_address,
    }
    try:
        with starting({} if profile.dashboard_address else LEAN):
            return SpecCluster(
                scheduler={"cls": Scheduler if profile.dashboard_address else QuietScheduler, "options": options},
                worker={"cls": job_class(profile), "options": worker_options(profile, token)},
                security=security,
                silence_logs=logging.CRITICAL,
            )
    except (RuntimeError, ValueError, OSError) as error:
        raise InputError(f"--cluster: the scheduler cannot start ({error}). Check the profile's interface") from None


def _submit_workers(cluster: SpecCluster, profile: QueueProfile) -> None:
    """The first job goes alone, so that a refusal is heard, and heard once."""
    spec = cluster.new_worker_spec()
    [(name, worker)] = spec.items()
    job = worker["cls"](cluster.scheduler_address, name=name, **worker["options"])
    try:
        cluster.sync(job.start)
    except (RuntimeError, OSError, ValueError) as error:
        raise _refused(profile, error) from None
    cluster.workers[name] = job
    cluster.worker_spec.update(spec)
    with suppress(RuntimeError):
        cluster.scale(profile.workers)


def _refused(profile: QueueProfile, error: Exception) -> InputError:
    said = " ".join(str(error).rpartition("stderr:")[2].split())
    cure = "Check the profile; --dry-run prints the job script"
    return InputError(f"--cluster: {QUEUES[profile.kind].submit} refused the job ({said}). {cure}")

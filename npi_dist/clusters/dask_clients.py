"""Dask clients: of a cluster inside this process, or of a running scheduler."""

import logging
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import lru_cache
from typing import Any

import dask.config
from distributed import Client, Scheduler, SpecCluster, Worker

from npi_dist.clusters.workers import Workers
from npi_dist.errors import InputError

_CONNECT_SECONDS = 10
_RECOUNT_SECONDS = 5
_LEAN: dict[str, Any] = {
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
    "distributed.scheduler.worker-ttl": None,  # a laptop may sleep
    # Dask's watch over itself would take its time from the workers' cores.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "2s",
    "distributed.admin.system-monitor.interval": "60s",
    "distributed.scheduler.active-memory-manager.start": False,
    "distributed.admin.system-monitor.gil.enabled": False,
}


class _WithoutHttp:
    """Dask otherwise opens an HTTP port on every interface, even with the dashboard off."""

    def start_http_server(self, *args: Any, **kwargs: Any) -> None:
        return


class _Scheduler(_WithoutHttp, Scheduler):
    pass


class _Worker(_WithoutHttp, Worker):
    pass


@contextmanager
def local_client(workers: int) -> Iterator[Client]:
    """Workers are threads: the kernels release the GIL, nothing listens on a port, and start-up is quick."""
    shared = {"protocol": "inproc://", "dashboard": False}
    worker = {"cls": _Worker, "options": shared | {"nthreads": 1, "memory_limit": 0}}
    with ExitStack() as stack:
        with dask.config.set(_LEAN), warnings.catch_warnings():
            # Dask names in-process addresses after the machine's, and warns when it is offline.
            warnings.filterwarnings("ignore", "Couldn't detect a suitable IP address")
            cluster = SpecCluster(
                scheduler={"cls": _Scheduler, "options": shared},
                workers=dict.fromkeys(range(workers), worker),
                silence_logs=logging.CRITICAL,  # a task's error reaches the driver, which reports it
            )
            client = stack.enter_context(_own(Client(stack.enter_context(cluster), set_as_default=False)))
        yield client


@contextmanager
def remote_client(where: str | Client) -> Iterator[Client]:
    with ExitStack() as stack:
        if isinstance(where, str):
            try:
                client = stack.enter_context(_own(Client(where, timeout=_CONNECT_SECONDS, set_as_default=False)))
            except (OSError, TypeError, RuntimeError) as error:
                cure = "Check the address, that `dask scheduler` runs there, and Dask's TLS settings"
                raise InputError(f"--cluster: no Dask scheduler answers at {where} ({error}). {cure}") from None
        else:
            client = where
        if client.asynchronous or client.status != "running":
            raise InputError("cluster: the client is closed or asynchronous. Give a running, synchronous Client")
        yield client


@contextmanager
def workers_of(client: Client) -> Iterator[Workers]:
    @lru_cache(maxsize=1)
    def threads(_tick: int) -> int:
        return int(sum(client.nthreads().values()))

    executor = client.get_executor(pure=False)
    try:
        # Two a thread, so that the next task is always at hand.
        yield Workers(executor, lambda: 2 * max(1, threads(int(time.monotonic() / _RECOUNT_SECONDS))))
    finally:
        if client.status == "running":
            executor.shutdown(wait=False)


@contextmanager
def _own(client: Client) -> Iterator[Client]:
    """Closes the client. Its own context manager would also make it the caller's default."""
    try:
        yield client
    finally:
        client.close()

"""Names for what runs a driver or its workers, so that another process can ask after it and end it.

A handle is read from a store, which may be someone else's. So it is data alone, a job is ended only if it bears the
run's own name, and a process is never signalled.
"""

import socket
from typing import Annotated, Literal

import psutil
from pydantic import BaseModel, Field

from npi_dist.clusters import queues


class Handle(BaseModel, defer_build=True):
    kind: Literal["process", "kubernetes"] | queues.QueueKind
    ids: list[Annotated[str, Field(pattern=r"^\d+(\.\d+)?$")]] = []
    host: str | None = None
    namespace: Annotated[str, Field(pattern="^[a-z0-9.-]+$")] | None = None
    context: str | None = None
    logs: str | None = None


def this_process(pid: int | None = None) -> Handle:
    process = psutil.Process(pid)
    return Handle(kind="process", host=socket.gethostname(), ids=[str(process.pid), f"{process.create_time():.2f}"])


def is_alive(handle: Handle | None, token: str) -> bool | None:
    """None where this machine cannot tell."""
    if handle is None:
        return None
    if handle.kind == "process":
        return _process_is_alive(handle) if handle.host == socket.gethostname() else None
    if handle.kind == "kubernetes":
        from npi_dist.clusters import kubernetes

        return kubernetes.is_alive(handle, token)
    return queues.is_listed(handle.kind, handle.ids[0], token) if handle.ids else None


def release(handle: Handle | None, token: str) -> None:
    """End the jobs, if this machine can reach their cluster."""
    if handle is None or handle.kind == "process":
        return
    if handle.kind == "kubernetes":
        from npi_dist.clusters import kubernetes

        kubernetes.delete(handle, token)
    else:
        queues.cancel_listed(handle.kind, handle.ids, token)


def _process_is_alive(handle: Handle) -> bool:
    try:
        pid, started = handle.ids
        process = psutil.Process(int(pid))
        return abs(process.create_time() - float(started)) < 2 and process.status() != psutil.STATUS_ZOMBIE
    except (psutil.Error, ValueError, OverflowError):
        return False

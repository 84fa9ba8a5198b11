"""What `cluster` and `workers` ask for."""

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING

from npi_dist.clusters.workers import SERIAL, Workers
from npi_dist.errors import InputError, JobWarning
from npi_dist.inputs.text import did_you_mean

if TYPE_CHECKING:
    from distributed import Client

_ADDRESS = re.compile(r"(?:(?:tcp|tls)://)?(?:[\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})")
_MOST_WORKERS = 1024


@dataclass(frozen=True)
class Cluster:
    """Checked when made. Nothing starts until `start`."""

    where: "str | Client" = "local"
    workers: int | None = None

    def __post_init__(self) -> None:
        distributed = sys.modules.get("distributed")
        address = _ADDRESS.fullmatch(self.where) if isinstance(self.where, str) else None
        is_client = distributed and isinstance(self.where, distributed.Client)
        if not (self.where in ("local", "serial") or is_client or (address and int(address[1]) < 2**16)):
            hint = did_you_mean(str(self.where), ("local", "serial"))
            cure = "Use local, serial, or a Dask scheduler's address such as tcp://127.0.0.1:8786"
            raise InputError(f"--cluster: {self.where!r} is not a cluster of this version.{hint} {cure}")
        if self.workers is not None and not (isinstance(self.workers, int) and 1 <= self.workers <= _MOST_WORKERS):
            raise InputError(f"--workers: {self.workers!r} is out of range. Give a number from 1 to {_MOST_WORKERS:,}")
        if self.where != "local" and self.workers not in (None, 1 if self.where == "serial" else None):
            warnings.warn("--workers is ignored: it applies to the local cluster alone", JobWarning, stacklevel=1)

    def size(self, blocks: int) -> int | None:
        """How many workers would run that many blocks; None for someone else's cluster."""
        if self.where == "serial":
            return 1
        if self.where != "local":
            return None
        from dask.system import CPU_COUNT

        return min(blocks, self.workers or int(CPU_COUNT))

    @contextmanager
    def start(self, blocks: int) -> Iterator[Workers]:
        if self.where == "serial":
            yield SERIAL
            return
        from npi_dist.clusters import dask_clients

        if size := self.size(blocks):
            opened = dask_clients.local_client(size)
        else:
            opened = dask_clients.remote_client(self.where)
        with opened as client, dask_clients.workers_of(client) as workers:
            yield workers

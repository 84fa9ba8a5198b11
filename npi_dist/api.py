"""The Python functions. The package's top level exports them."""

import json
import os
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Literal, overload

import xarray as xr

from npi_dist.clusters.choice import Cluster
from npi_dist.errors import JobWarning
from npi_dist.models.catalogue import JobSource, load_job
from npi_dist.models.job import Job, cautions
from npi_dist.run.results import read_results
from npi_dist.run.root import read_root
from npi_dist.run.status import Status, cancel_run, read_status
from npi_dist.storage.base import Storage
from npi_dist.storage.locations import Location, open_storage
from npi_dist.views.progress import progress_bar

if TYPE_CHECKING:
    from distributed import Client

    from npi_dist.run.driver import Listener


@overload
def submit(
    job: JobSource,
    out: Location | None = ...,
    *,
    cluster: "Location | Client" = ...,
    workers: int | None = ...,
    scenarios: float | None = ...,
    seed: int | None = ...,
    overwrite: bool = ...,
    detach: Literal[False] = ...,
) -> xr.Dataset: ...
@overload
def submit(
    job: JobSource,
    out: Location | None = ...,
    *,
    cluster: "Location | Client" = ...,
    workers: int | None = ...,
    scenarios: float | None = ...,
    seed: int | None = ...,
    overwrite: bool = ...,
    detach: bool,
) -> xr.Dataset | None: ...
def submit(
    job: JobSource,
    out: Location | None = None,
    *,
    cluster: "Location | Client" = "local",
    workers: int | None = None,
    scenarios: float | None = None,
    seed: int | None = None,
    overwrite: bool = False,
    detach: bool = False,
) -> xr.Dataset | None:
    """Run a job, write its store, and return its results.

    Args:
        job: A job file's path, a dict of its keys, or a typed job. In the last two a table may be a DataFrame.
        out: The store's folder or URL. By default `<job name>.zarr` in the current folder.
        cluster: `"local"`, `"serial"`, a Dask scheduler's address, a cluster profile's path, or a
            `distributed.Client`, which is left open.
        workers: The size of the local cluster, by default one worker a core, or in place of a profile's.
        scenarios: In place of the job's.
        seed: In place of the job's.
        overwrite: Replace a store at `out`. No other folder is ever replaced.
        detach: Start the driver on the cluster, or in the background, and return None at once.

    Raises:
        InputError: The input is bad, and nothing was written.
        RunError: The run failed, and can be resumed.
    """
    given = {"scenarios": scenarios, "seed": seed}
    checked = load_job(job, [(key, f"{key}={value}") for key, value in given.items() if value is not None])
    storage = destination(job, out)
    run_new(checked, storage, Cluster(cluster, workers, detach=detach), overwrite=overwrite)
    return None if detach else read_results(storage)


@overload
def resume(
    store: Location,
    *,
    scenarios: float | None = ...,
    cluster: "Location | Client" = ...,
    workers: int | None = ...,
    detach: Literal[False] = ...,
) -> xr.Dataset: ...
@overload
def resume(
    store: Location,
    *,
    scenarios: float | None = ...,
    cluster: "Location | Client" = ...,
    workers: int | None = ...,
    detach: bool,
) -> xr.Dataset | None: ...
def resume(
    store: Location,
    *,
    scenarios: float | None = None,
    cluster: "Location | Client" = "local",
    workers: int | None = None,
    detach: bool = False,
) -> xr.Dataset | None:
    """Run the blocks that are missing or damaged, or grow the run to `scenarios`, and return the results.

    The other arguments and the errors are those of `submit`.
    """
    storage = open_storage(store)
    run_again(storage, Cluster(cluster, workers, detach=detach), scenarios)
    return None if detach else read_results(storage)


def open_results(store: Location) -> xr.Dataset:
    """A finished run's results, in memory. While a run grows, these are its earlier results, with a warning.

    Raises:
        InputError: There is no store there.
        RunError: The run is unfinished, or its results are damaged.
    """
    storage = open_storage(store)
    results, wanted = read_results(storage), read_root(storage).target["scenarios"]
    if (have := results.attrs["scenarios"]) != wanted:
        warn_of([f"the run's growth to {wanted:,} scenarios is unfinished. These are the results of {have:,}"])
    return results


def reduce(store: Location) -> xr.Dataset:
    """Compute a store's results again from its blocks, and return them.

    Raises:
        InputError: There is no store there.
        RunError: Blocks are missing or damaged. The message names them.
    """
    from npi_dist.run.launch import reduce_store

    reduce_store(storage := open_storage(store))
    return read_results(storage)


def status(store: Location) -> Status:
    """How a run stands."""
    return read_status(open_storage(store))


def cancel(store: Location) -> None:
    """Stop a run and free its cluster. The store can be resumed."""
    cancel_run(open_storage(store))


def destination(job: JobSource, out: Location | None) -> Storage:
    name = Path(job).stem if isinstance(job, str | os.PathLike) else "job"
    return open_storage(f"{name}.zarr" if out is None else out)


def run_new(job: Job, storage: Storage, cluster: Cluster, *, overwrite: bool) -> xr.Dataset | None:
    from npi_dist.run.launch import submit_job  # opening results needs neither Numba nor Dask

    warn_of(early := cautions(job))
    return _watched(partial(submit_job, job, storage, cluster, overwrite=overwrite), early)


def run_again(storage: Storage, cluster: Cluster, scenarios: float | str | None) -> xr.Dataset | None:
    from npi_dist.run.launch import resume_run

    return _watched(partial(resume_run, storage, cluster, scenarios), ())


def warnings_in(results: xr.Dataset) -> list[str]:
    return list(json.loads(results.attrs["warnings"]))


def warn_of(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, JobWarning, stacklevel=4)


def _watched(run: Callable[["Listener"], xr.Dataset | None], warned: Sequence[str]) -> xr.Dataset | None:
    with progress_bar() as listener:
        results = run(listener)
    if results is not None:
        warn_of([warning for warning in warnings_in(results) if warning not in warned])
    return results

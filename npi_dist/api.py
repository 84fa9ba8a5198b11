"""The Python functions. The package's top level exports them."""

import json
import os
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import xarray as xr

from npi_dist.clusters.choice import Cluster
from npi_dist.errors import JobWarning
from npi_dist.models.catalogue import JobSource, load_job
from npi_dist.models.job import Job, cautions
from npi_dist.run.folder import Folder
from npi_dist.run.store import read_results
from npi_dist.views.progress import progress_bar

if TYPE_CHECKING:
    from distributed import Client

Location = str | os.PathLike[str]


def submit(
    job: JobSource,
    out: Location | None = None,
    *,
    cluster: "str | Client" = "local",
    workers: int | None = None,
    scenarios: float | None = None,
    seed: int | None = None,
    overwrite: bool = False,
) -> xr.Dataset:
    """Run a job, write its store, and return its results.

    Args:
        job: A job file's path, a dict of its keys, or a typed job. In the last two a table may be a DataFrame.
        out: The store's folder. By default `<job name>.zarr` in the current folder.
        cluster: `"local"`, `"serial"`, a Dask scheduler's address, or a `distributed.Client`, which is left open.
        workers: The local cluster's size. By default one worker a core.
        scenarios: In place of the job's.
        seed: In place of the job's.
        overwrite: Replace a store at `out`. No other folder is ever replaced.

    Raises:
        InputError: The input is bad, and nothing was written.
        RunError: The run failed.
    """
    given = {"scenarios": scenarios, "seed": seed}
    checked = load_job(job, [(key, f"{key}={value}") for key, value in given.items() if value is not None])
    folder = destination(job, out)
    run(checked, folder, Cluster(cluster, workers), overwrite=overwrite)
    return read_results(folder)


def open_results(store: Location) -> xr.Dataset:
    """A finished run's results, in memory.

    Raises:
        InputError: There is no store there.
        RunError: The run is unfinished, or its results are damaged.
    """
    return read_results(Folder(store))


def reduce(store: Location) -> xr.Dataset:
    """Compute a store's results again from its blocks, and return them.

    Raises:
        InputError: There is no store there.
        RunError: Blocks are missing or damaged. The message names them.
    """
    from npi_dist.run.driver import reduce_store

    reduce_store(folder := Folder(store))
    return read_results(folder)


def destination(job: JobSource, out: Location | None) -> Folder:
    name = Path(job).stem if isinstance(job, str | os.PathLike) else "job"
    return Folder(f"{name}.zarr" if out is None else out)


def run(job: Job, folder: Folder, cluster: Cluster, *, overwrite: bool) -> xr.Dataset:
    """Run a checked job, with its warnings and its progress bar."""
    from npi_dist.run.driver import run_job  # opening results needs neither Numba nor Dask

    early = cautions(job)
    warn_of(early)
    with progress_bar(job.scenarios) as advance:
        results = run_job(job, folder, cluster, overwrite=overwrite, listener=advance)
    warn_of([warning for warning in warnings_in(results) if warning not in early])
    return results


def warnings_in(results: xr.Dataset) -> list[str]:
    return list(json.loads(results.attrs["warnings"]))


def warn_of(messages: list[str]) -> None:
    for message in messages:
        warnings.warn(message, JobWarning, stacklevel=4)

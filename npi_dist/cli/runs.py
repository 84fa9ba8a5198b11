"""The commands that run jobs and read their stores."""

import sys
import time
from typing import TYPE_CHECKING, Annotated

import typer

from npi_dist.cli.reporting import AsJson, note, reporting

if TYPE_CHECKING:
    import xarray as xr

    from npi_dist.clusters.choice import Cluster
    from npi_dist.models.job import Job

app = typer.Typer()

Store = Annotated[str, typer.Argument(metavar="STORE", help="The folder that `submit` wrote.")]


@app.command()
def submit(
    job: Annotated[str, typer.Argument(metavar="JOB", help="The job's TOML file.")],
    out: Annotated[
        str | None, typer.Option(metavar="STORE", help="The store to write. [default: <job name>.zarr]")
    ] = None,
    scenarios: Annotated[str | None, typer.Option(metavar="N", help="In place of the job's; 1e9 works.")] = None,
    seed: Annotated[str | None, typer.Option(metavar="N", help="In place of the job's.")] = None,
    settings: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the job. Can be repeated.")
    ] = None,
    cluster: Annotated[
        str, typer.Option(metavar="WHERE", help="local, serial (no Dask), or a Dask scheduler's address.")
    ] = "local",
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Workers of the local cluster. [default: one a core]")
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Check the job; estimate its blocks, memory, disk and time.")
    ] = False,
    overwrite: Annotated[bool, typer.Option("--overwrite", help="Replace the store if there is one.")] = False,
    as_json: AsJson = False,
) -> None:
    """Check a job, run it, store its results and print their summary."""
    with reporting():
        from npi_dist.clusters.choice import Cluster
        from npi_dist.models.catalogue import load_job

        flags = [("--set", setting) for setting in settings or []]
        given = {"scenarios": scenarios, "seed": seed}
        flags += [(f"--{key}", f"{key}={value}") for key, value in given.items() if value is not None]
        checked, where = load_job(job, flags), Cluster(cluster, workers)

        from npi_dist import api
        from npi_dist.run.driver import check_destination

        folder = api.destination(job, out)
        if dry_run:
            check_destination(folder, overwrite=True)
            if folder.root() and not overwrite:
                note(f"warning: {folder.name} exists, so the real run needs --overwrite or another --out")
            _print_estimate(checked, where, as_json)
            return
        started = time.monotonic()
        _print_results(api.run(checked, folder, where, overwrite=overwrite), as_json)
        if sys.stderr.isatty():
            note(f"Wrote {folder.name} in {time.monotonic() - started:.1f} s")


@app.command()
def show(store: Store, as_json: AsJson = False) -> None:
    """Print the summary of a finished run."""
    with reporting():
        from npi_dist import api

        results = api.open_results(store)
        api.warn_of(api.warnings_in(results))
        _print_results(results, as_json)


@app.command()
def reduce(store: Store, as_json: AsJson = False) -> None:
    """Compute the results again from the stored blocks."""
    with reporting():
        from npi_dist import api

        results = api.reduce(store)
        api.warn_of(api.warnings_in(results))
        _print_results(results, as_json)


def _print_results(results: "xr.Dataset", as_json: bool) -> None:
    from npi_dist.views import summary, terminal

    if as_json:
        print(summary.as_json(results))
    else:
        terminal.print_summary(summary.summarise(results))


def _print_estimate(job: "Job", cluster: "Cluster", as_json: bool) -> None:
    import json

    from npi_dist.api import warn_of
    from npi_dist.models.job import cautions
    from npi_dist.run.estimate import estimate_run
    from npi_dist.views import summary, terminal

    warn_of(cautions(job))
    estimate = estimate_run(job, cluster)
    if as_json:
        print(json.dumps(vars(estimate)))
    else:
        terminal.print_summary(summary.summarise_estimate(estimate))

"""The `npi-dist` command. Heavy imports wait until a command needs them."""

import gc
import io
import os
import shlex
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from npi_dist.errors import InputError, JobWarning, RunError, printable
from npi_dist.version import __version__

if TYPE_CHECKING:
    import xarray as xr

    from npi_dist.clusters.choice import Cluster
    from npi_dist.models.job import Job

# Plain help, because the rich kind takes longer to load than all the rest.
app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

Store = Annotated[str, typer.Argument(metavar="STORE", help="The folder that `submit` wrote.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON in place of the summary.")]


def _print_version(asked: bool) -> None:
    if asked:
        print(f"npi-dist {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Credit-portfolio Monte Carlo on Dask, into Zarr.

    To begin: `npi-dist init npi deal`, then `npi-dist submit deal/job.toml`.

    Exit status: 0 done; 1 the run failed; 2 bad input, and nothing written; 130 interrupted.
    """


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
    with _reporting():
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
                _note(f"warning: {folder.name} exists, so the real run needs --overwrite or another --out")
            _print_estimate(checked, where, as_json)
            return
        started = time.monotonic()
        _print_results(api.run(checked, folder, where, overwrite=overwrite), as_json)
        if sys.stderr.isatty():
            _note(f"Wrote {folder.name} in {time.monotonic() - started:.1f} s")


@app.command()
def show(store: Store, as_json: AsJson = False) -> None:
    """Print the summary of a finished run."""
    with _reporting():
        from npi_dist import api

        results = api.open_results(store)
        api.warn_of(api.warnings_in(results))
        _print_results(results, as_json)


@app.command()
def reduce(store: Store, as_json: AsJson = False) -> None:
    """Compute the results again from the stored blocks."""
    with _reporting():
        from npi_dist import api

        results = api.reduce(store)
        api.warn_of(api.warnings_in(results))
        _print_results(results, as_json)


@app.command()
def init(
    kind: Annotated[str, typer.Argument(metavar="KIND", help="npi or creditrisk+.")],
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to write it.")],
) -> None:
    """Write a commented example job with its tables."""
    with _reporting():
        from npi_dist.cli.examples import write_example

        for path in write_example(kind, folder):
            print(printable(f"Wrote {path}"))
        print(printable(f"Run it with: npi-dist submit {shlex.quote(str(folder / 'job.toml'))}"))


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


def _note(message: str) -> None:
    print(printable(message), file=sys.stderr)


@contextmanager
def _reporting() -> Iterator[None]:
    """Warnings and errors as plain lines, and the exit status that goes with each."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", JobWarning)
        warnings.showwarning = lambda message, *_, **__: _note(f"warning: {message}")
        try:
            yield
        except InputError as error:
            for line in str(error).split("\n"):
                _note(f"error: {line}")
            raise typer.Exit(2) from None
        except RunError as error:
            _note(f"error: {error}")
            raise typer.Exit(1) from None
        except KeyboardInterrupt:
            _note("Interrupted")
            raise typer.Exit(130) from None


def main() -> None:
    # Nothing here needs BLAS's threads, which would spin beside the workers.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # xarray loads dask.array, in half a second, only to see that our arrays are not Dask's. It can do without.
    sys.modules.setdefault("dask.array", None)  # type: ignore[arg-type]
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # Collecting garbage among the imports' objects, at start-up and at exit, would take a fifth of a small job's time.
    gc.set_threshold(100_000)
    try:
        app(prog_name="npi-dist")
    finally:
        gc.freeze()

"""A progress bar on standard error, shown on a terminal alone."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from npi_dist.views.tables import duration, large


@contextmanager
def progress_bar() -> Iterator[Callable[[int, int], None]]:
    """Yields the function to call with the scenarios done and their total."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda _done, _total: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = BarColumn(bar_width=24), TaskProgressColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("waiting for workers (a first run also compiles)", total=None)
        first: tuple[float, int] | None = None

        def show(done: int, total: int) -> None:
            nonlocal first
            started, before = first = first or (time.monotonic(), done)
            bar.update(task, completed=done, total=total)
            if done == total:
                bar.update(task, description="reducing")
            elif done > before:
                rate = (done - before) / (time.monotonic() - started)
                bar.update(task, description=f"{large(rate)} scenarios/s, {duration((total - done) / rate)} left")

        yield show

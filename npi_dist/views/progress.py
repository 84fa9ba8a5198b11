"""A progress bar on standard error, shown on a terminal alone."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from npi_dist.views.tables import duration, large


@contextmanager
def progress_bar(total: int) -> Iterator[Callable[[int], None]]:
    """Yields the function to call with each finished block's scenarios."""
    if not (sys.stderr and sys.stderr.isatty()):
        yield lambda _scenarios: None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn

    columns = BarColumn(bar_width=24), TaskProgressColumn(), TextColumn("{task.description}")
    with Progress(*columns, console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task("starting (a first run compiles, once)", total=total)
        started, done = time.monotonic(), 0

        def advance(scenarios: int) -> None:
            nonlocal done
            done += scenarios
            rate = done / (time.monotonic() - started)
            note = f"{large(rate)} scenarios/s, {duration((total - done) / rate)} left" if done < total else "reducing"
            bar.update(task, completed=done, description=note)

        yield advance

"""Prints a summary. Names are shown as text, never as markup, and no figure is cut short to fit."""

import shutil
import textwrap

import rich.table
from rich import box
from rich.console import Console
from rich.text import Text

from npi_dist.errors import printable
from npi_dist.views.tables import Summary, Table

_WIDEST_PROSE = 100


def print_summary(summary: Summary) -> None:
    console = Console(width=10_000)
    width = min(shutil.get_terminal_size().columns, _WIDEST_PROSE) if console.is_terminal else _WIDEST_PROSE
    for index, part in enumerate(summary):
        if index:
            console.print()
        if isinstance(part, Table):
            console.print(Text(printable(part.title), style="bold"))
            console.print(_drawn(part))
        else:
            for line in part.split("\n"):
                console.print(Text(textwrap.fill(printable(line), width)))


def _drawn(table: Table) -> rich.table.Table:
    drawn = rich.table.Table(
        box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True, header_style=""
    )
    for index, heading in enumerate(table.header):
        drawn.add_column(Text(printable(heading)), justify="right" if index else "left", no_wrap=True)
    for row in table.rows:
        drawn.add_row(*(Text(printable(cell)) for cell in row))
    return drawn

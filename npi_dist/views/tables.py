"""The parts of a summary, and how its figures are written."""

import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    """Its first column holds labels, and the others figures."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


Summary = list[Table | str]


def percent(fraction: float, digits: int = 3) -> str:
    """With at least `digits` significant digits, since an expected loss can be 0.0001%."""
    if not math.isfinite(fraction):
        return "n/a"
    if fraction == 0:
        return "0%"
    decimals = digits - 1 - math.floor(math.log10(abs(100 * fraction)) + 1e-9)
    return f"{100 * fraction:.{min(max(decimals, 0), 12)}f}%"


def exact_percent(fraction: float) -> str:
    """For a level or another input, which is not to be rounded."""
    return f"{100 * fraction:.12g}%"


def money(amount: float) -> str:
    """Whole units, unless the amounts are evidently in thousands or millions."""
    if not math.isfinite(amount):
        return "unbounded"
    return f"{amount:,.0f}" if abs(amount) >= 100 else f"{amount:.3g}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def large(number: float) -> str:
    for size, word in ((1e9, " billion"), (1e6, " million")):
        if number >= size:
            return f"{number / size:,.1f}{word}"
    return f"{number:,.0f}"


def duration(seconds: float) -> str:
    for size, unit in ((86400, "days"), (3600, "h"), (60, "min")):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.0f} s" if seconds >= 10 else f"{seconds:.1f} s"


def byte_size(size: float) -> str:
    for unit, name in ((1e12, "TB"), (1e9, "GB"), (1e6, "MB")):
        if size >= unit:
            return f"{size / unit:,.1f} {name}"
    return f"{size / 1e3:.0f} kB"

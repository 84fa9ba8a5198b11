"""Dates as TOML, workbooks and people write them."""

import re
from contextlib import suppress
from datetime import date, datetime
from typing import Any

_YEAR_FIRST = re.compile(r"(\d{4})([-/.])(\d\d?)\2(\d\d?)(?:[ T]00:00(?::00)?)?", re.ASCII)
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4})(?: 00:00(?::00)?)?", re.ASCII)
_WITH_MONTH_NAME = ("%d %b %Y", "%d %B %Y", "%b %d %Y", "%B %d %Y")


def read_date(value: Any, day_first: bool | None = None) -> date:
    """A date whose day and month could be swapped is refused, unless `day_first` says which comes first."""
    if isinstance(value, date):
        return value.date() if isinstance(value, datetime) else value
    text = str(value).strip()
    readings = []
    if parts := _YEAR_FIRST.fullmatch(text):
        readings = [(parts[1], parts[3], parts[4])]
    elif parts := _YEAR_LAST.fullmatch(text):
        readings = [(parts[4], parts[3], parts[1]), (parts[4], parts[1], parts[3])]
        readings = readings if day_first is None else [readings[not day_first]]
    days = sorted({day for reading in readings if (day := _day(*map(int, reading)))})
    for layout in () if readings else _WITH_MONTH_NAME:
        with suppress(ValueError):
            return datetime.strptime(" ".join(re.split("[-, ]+", text)), layout).date()
    if len(days) != 1:
        fault = f"could be {days[0]} or {days[1]}" if days else "is not a date"
        raise ValueError(f"{text!r:.80} {fault}. Write it year first, as in 2026-12-31")
    return days[0]


def day_comes_first(text: str) -> bool | None:
    """What a date such as 31/12/2026 gives away. Most give nothing away."""
    parts = _YEAR_LAST.fullmatch(text.strip())
    if parts and min(int(parts[1]), int(parts[3])) <= 12 < max(int(parts[1]), int(parts[3])) <= 31:
        return int(parts[1]) > 12
    return None


def _day(year: int, month: int, day: int) -> date | None:
    try:
        return date(year, month, day)
    except ValueError:
        return None

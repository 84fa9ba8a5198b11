"""How a table writes its numbers and dates, from what its cells give away. They must agree."""

from collections.abc import Iterable, Mapping
from typing import Any

from npi_dist.errors import InputError
from npi_dist.inputs.cells import Percent
from npi_dist.inputs.dates import day_comes_first
from npi_dist.inputs.fields import HIGHEST_PLAIN_RATIO
from npi_dist.inputs.headers import Header
from npi_dist.inputs.numbers import currency_of, decipher, read_number
from npi_dist.inputs.units import amount_of, is_bare

Samples = Iterable[tuple[int, str, str]]  # a text's row, its key, and the text


def decimal_mark(header: Header, numbers: Samples, given: str | None) -> str | None:
    marks: dict[str, str] = {}
    currencies = {
        unit.currency: f"the heading of {key} says {unit.currency}"
        for key, unit in header.units.items()
        if unit.currency
    }
    for row, key, text in numbers:
        written = decipher(text)
        if len(written.by_mark) == 1 and (mark := next(iter(written.by_mark))) not in marks and not given:
            marks[mark] = _where(row, key, text)
        if written.unit not in ("", "%"):
            currencies.setdefault(currency_of(written.unit), _where(row, key, text))
    if currencies.keys() & {"USD", "CAD", "AUD"}:
        currencies.pop("$", None)
    if currencies.keys() & {"JPY", "CNY"}:
        currencies.pop("¥", None)
    _check_one(header, marks, "decimal mark")
    _check_one(header, currencies, "currency")
    return given or next(iter(marks), header.grid.decimal)


def date_order(header: Header, dates: Samples, given: bool | None) -> bool | None:
    """Whether the day comes first."""
    orders: dict[bool, str] = {}
    for row, key, text in dates if given is None else ():
        if (order := day_comes_first(text)) is not None:
            orders.setdefault(order, _where(row, key, text))
    _check_one(header, orders, "order of day and month")
    return next(iter(orders), given)


def check_percentages(header: Header, cells: Mapping[str, Iterable[Any]], mark: str | None) -> None:
    """Fractions are often exported under a heading with %. So some number must be too large to be one."""
    doubtful = []
    for key, column in cells.items():
        if header.units[key].places == 2:
            amounts = (amount_of(cell, mark) for cell in column if is_bare(cell))
            largest = max((abs(float(each)) for each in amounts if each), default=0.0)
            if largest > (HIGHEST_PLAIN_RATIO if key == "solvency_ratio" else 1):
                return
            if largest:
                fault = f"{largest:g} could be {largest:g}% or, as a fraction, {100 * largest:g}%"
                cure = f"Write % in each cell, or head the column {key} if it holds fractions"
                doubtful.append(header.say(None, [key], f"{fault}. {cure}"))
    if doubtful:
        raise InputError(*doubtful)


def in_unit(cell: Any, places: int, mark: str | None) -> Any:
    """A cell under a heading in percent or basis points. What is no plain number is left to its field's rule."""
    try:
        number = read_number(cell, mark)[0] if isinstance(cell, str) else amount_of(cell, mark)
    except ValueError:
        return cell
    return Percent(float(number.scaleb(-places))) if number is not None and is_bare(cell) else cell


def _where(row: int, key: str, text: str) -> str:
    return f"row {row}, column {key} has {text!r:.80}"


def _check_one(header: Header, found: Mapping[Any, str], what: str) -> None:
    if len(found) > 1:
        raise InputError(f"{header.grid.source}: {' but '.join(found.values())}. Use one {what} throughout")

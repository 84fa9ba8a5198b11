"""Long tables, read a column at a time. Each distinct cell meets the rule that it would meet in a short table."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from datetime import date
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute
from numpy.typing import NDArray
from pydantic import TypeAdapter, ValidationError

from npi_dist.errors import InputError
from npi_dist.inputs.dates import day_comes_first, read_date
from npi_dist.inputs.fields import Record, as_text
from npi_dist.inputs.grids import Cells, Grid, Lines, TableFile
from npi_dist.inputs.numbers import read_number
from npi_dist.inputs.tables import LONG_ROW, Reader, is_blank
from npi_dist.inputs.validation import Fault, explain, leaf_types

Mask = NDArray[np.bool_]
Column = Callable[[int], tuple[NDArray[Any], NDArray[Any]]]  # each row's index into the distinct cells, and those

_SHAPE = str.maketrans("23456789", "11111111")  # how a number is read depends on its shape alone
_NOT_DIGITS = bytes(set(range(1, 128)) - set(b"0123456789"))
_SIGN_OR_EXPONENT = re.compile(r"[-(\u2212\u2013]|[\d.,][eE][-+\d]")


class Columns:
    """`frame` has a column for each of the record's fields, by row number. Blank and bad cells are missing."""

    def __init__(self, record: type[Record], grid: Grid, options: TableFile) -> None:
        self._record, self._reader = record, Reader(record, grid, None)
        self._problems: list[tuple[int, str]] = []
        numbers, self._cells = self._distinct_cells(grid)
        self._numbers = numbers
        self._kinds = {key: set(leaf_types(field.annotation)) for key, field in record.model_fields.items()}
        self._shapes = {key: _Shapes(self._cells[key][1]) for key, kinds in self._kinds.items() if float in kinds}
        self._mark = options.decimal or self._decimal_mark()
        self._day_first = self._date_order() if options.day_first is None else options.day_first
        self.frame = pd.DataFrame({key: self._read(key) for key in record.model_fields}, index=numbers)

    def has(self, key: str) -> bool:
        return key in self._reader.columns

    def blank(self, key: str) -> Mask:
        return self._cells[key][0] < 0

    def refuse(self, rows: Any, key: str, message: str | Callable[[int], str]) -> None:
        """Note a fault in each row that the mask picks. `message` may depend on the row's number."""
        for row in self._numbers[np.asarray(rows, bool)].tolist():
            self._problems.append((row, self._reader.say(row, [key], message(row) if callable(message) else message)))

    def raise_any(self) -> None:
        if self._problems:
            raise InputError(*(problem for _, problem in sorted(self._problems)))

    def _distinct_cells(self, grid: Grid) -> tuple[NDArray[np.intp], dict[str, tuple[NDArray[np.intp], list[Any]]]]:
        """The numbers of the rows that hold anything; and by key, each row's index into the distinct cells, or -1."""
        reader, cells = self._reader, {}
        rows, first = grid.rows[reader.header + 1 :], reader.header + 1 + grid.first_row
        lengths, column = _split(rows) if isinstance(rows, Lines) else _gather(rows, text=grid.delimited)
        for index in np.flatnonzero(lengths > reader.width).tolist() if grid.delimited else ():
            if not all(map(is_blank, rows[index][reader.width :])):
                self._problems.append((first + index, reader.say(first + index, (), LONG_ROW)))
        for key in self._record.model_fields:
            at = reader.columns.get(key)
            codes, distinct = (np.full(len(rows), -1), np.empty(0, object)) if at is None else column(at)
            filled = np.array([*(not isinstance(cell, str) or cell.strip() != "" for cell in distinct), False])
            cells[key] = np.where(filled, filled.cumsum() - 1, -1)[codes], distinct[filled[:-1]].tolist()
        kept = np.any([codes >= 0 for codes, _ in cells.values()], axis=0)
        if not kept.any():
            raise InputError(f"{grid.source}: the table has no rows. Give at least one")
        return np.flatnonzero(kept) + first, {key: (codes[kept], each) for key, (codes, each) in cells.items()}

    def _texts(self, *kinds: type) -> Iterator[tuple[str, int, str]]:
        """The key, first row and text of each distinct cell in the columns of those kinds, or of one of each shape."""
        for key, (codes, distinct) in self._cells.items():
            if self._kinds[key].intersection(kinds):
                rows = self._numbers[codes >= 0][np.unique(codes[codes >= 0], return_index=True)[1]]
                for index in self._shapes[key].firsts if key in self._shapes else range(len(distinct)):
                    if isinstance(distinct[index], str):
                        yield key, int(rows[index]), distinct[index]

    def _decimal_mark(self) -> str | None:
        samples: dict[int, dict[str, str]] = {}
        for key, row, cell in self._texts(int, float):
            samples.setdefault(row, {})[key] = cell
        return self._reader.decimal_mark(dict(sorted(samples.items())))

    def _date_order(self) -> bool | None:
        """The order that the dates give away. They must agree on it."""
        orders: dict[bool, str] = {}
        for key, row, cell in self._texts(date):
            if (order := day_comes_first(cell)) is not None:
                orders.setdefault(order, f"row {row}, column {key} has {cell.strip()!r}")
        if len(orders) > 1:
            cure = "Use one order of day and month throughout"
            raise InputError(f"{self._reader.grid.source}: {' but '.join(orders.values())}. {cure}")
        return next(iter(orders), None)

    def _read(self, key: str) -> NDArray[Any]:
        (codes, distinct), field, kinds = self._cells[key], self._record.model_fields[key], self._kinds[key]
        rule: Any = Annotated[field.annotation, *field.metadata] if field.metadata else field.annotation
        check: Callable[[Any], Any] = partial(TypeAdapter(rule).validate_python, context={"decimal": self._mark})
        if date in kinds:
            check = partial(read_date, day_first=self._day_first)
        values = self._shapes[key].read(check, self._mark) if key in self._shapes else [None] * len(distinct)
        if rule is str:
            check, values = as_text, [cell.strip() if isinstance(cell, str) else None for cell in distinct]
        faults = {}
        for index in [index for index, value in enumerate(values) if value is None]:
            try:
                values[index] = check(distinct[index])
            except ValidationError as error:
                fault = next(explain(error, self._record))
                faults[index] = fault.message if isinstance(fault, Fault) else fault
            except ValueError as error:
                faults[index] = str(error)
        self.refuse(np.isin(codes, list(faults)), key, lambda row: faults[codes[self._numbers.searchsorted(row)]])
        if field.is_required():
            self.refuse(codes < 0, key, "missing. Give a value")
        dtype = "datetime64[D]" if date in kinds else float if kinds & {int, float} else object
        found: NDArray[Any] = np.array([*values, None], dtype)[codes]
        return found


class _Shapes:
    """A short cut for amounts: the first text of each shape says where the decimal point lies in the others."""

    def __init__(self, cells: list[Any]) -> None:
        self._cells = cells
        # All the texts in one, since a call for each would take most of the time.
        self._joined = "\0".join(cell if isinstance(cell, str) and "\0" not in cell else "" for cell in cells)
        self._codes = pd.factorize(np.array(self._joined.translate(_SHAPE).split("\0")[: len(cells)], object))[0]
        self.firsts: list[int] = np.unique(self._codes, return_index=True)[1].tolist()

    def read(self, check: Callable[[Any], Any], mark: str | None) -> list[Any]:
        """None leaves a cell to `check`."""
        exponents = [""] * len(self.firsts)
        for shape, cell in enumerate(self._cells[index] for index in self.firsts):
            if isinstance(cell, str) and not _SIGN_OR_EXPONENT.search(cell):
                with suppress(ValueError):
                    check(cell)
                    exponents[shape] = f"e{read_number(cell, mark)[0].as_tuple().exponent}"
        digits = self._joined.encode("ascii", "ignore").translate(None, _NOT_DIGITS).decode().split("\0")
        values = [
            float(text + exponents[shape]) if exponents[shape] else float(cell) if type(cell) is float else None
            for cell, text, shape in zip(self._cells, digits, self._codes.tolist(), strict=False)
        ]
        found = [value for value in values if value is not None]
        try:
            for extreme in (min(found), max(found)) if found else ():
                check(extreme)
        except ValueError:
            return [None] * len(values)
        return values


def _gather(rows: Sequence[Cells], *, text: bool) -> tuple[NDArray[Any], Column]:
    """The rows' lengths, and a way to their columns."""

    def column(at: int) -> tuple[NDArray[Any], NDArray[Any]]:
        cells = [row[at] if at < len(row) else None for row in rows]
        if not text:  # to a hash table True is 1, and a list is nothing
            cells = [str(cell) if isinstance(cell, bool | list | dict | np.ndarray) else cell for cell in cells]
        return pd.factorize(np.fromiter(cells, object, len(cells)))

    return np.fromiter(map(len, rows), int, len(rows)), column


def _split(rows: Lines) -> tuple[NDArray[Any], Column]:
    """As `_gather`, without a Python object for each cell."""
    lists = pyarrow.compute.split_pattern(pyarrow.array(rows.lines, pyarrow.large_string()), rows.delimiter)
    offsets = lists.offsets.to_numpy()
    lengths = np.diff(offsets)

    def column(at: int) -> tuple[NDArray[Any], NDArray[Any]]:
        cells = lists.values.take(pyarrow.array(offsets[:-1] + at, mask=lengths <= at)).dictionary_encode()
        return cells.indices.fill_null(-1).to_numpy(), cells.dictionary.to_numpy(zero_copy_only=False)

    return lengths, column

"""Long tables, read a column at a time. Each distinct cell meets the rule that it would meet in a short table."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date
from functools import partial
from typing import Annotated, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import TypeAdapter, ValidationError

from npi_dist.errors import InputError
from npi_dist.inputs.dates import day_comes_first, read_date
from npi_dist.inputs.fields import Record
from npi_dist.inputs.grids import Grid, TableFile
from npi_dist.inputs.numbers import read_number
from npi_dist.inputs.tables import LONG_ROW, Reader, is_blank
from npi_dist.inputs.validation import Fault, explain, leaf_types

Mask = NDArray[np.bool_]

_SHAPE = str.maketrans("23456789", "11111111")  # how a number is read depends on its shape alone
_NOT_DIGITS = re.compile("[^0-9]")
_SIGN_OR_EXPONENT = re.compile(r"[-(\u2212\u2013]|[\d.,][eE][-+\d]")


class Columns:
    """`frame` has a column for each of the record's fields, by row number. Blank and bad cells are missing."""

    def __init__(self, record: type[Record], grid: Grid, options: TableFile) -> None:
        self._record, self._reader = record, Reader(record, grid, None)
        self._problems: list[tuple[int, str]] = []
        numbers, self._cells = self._distinct_cells(grid)
        self._numbers = numbers
        self._kinds = {key: set(leaf_types(field.annotation)) for key, field in record.model_fields.items()}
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
        for number, row in enumerate(rows, first):
            if len(row) > reader.width and grid.delimited and not all(map(is_blank, row[reader.width :])):
                self._problems.append((number, reader.say(number, (), LONG_ROW)))
        for key in self._record.model_fields:
            column, at = np.full(len(rows), None, object), reader.columns.get(key)
            if at is not None:
                column[:] = [row[at] if at < len(row) else None for row in rows]
                if not grid.delimited:  # to a hash table, True is 1
                    column[:] = [str(cell) if isinstance(cell, bool | list | np.ndarray) else cell for cell in column]
            codes, distinct = pd.factorize(column)
            filled = np.array([*(not is_blank(cell) for cell in distinct), False])
            cells[key] = np.where(filled, filled.cumsum() - 1, -1)[codes], list(distinct[filled[:-1]])
        kept = np.any([codes >= 0 for codes, _ in cells.values()], axis=0)
        if not kept.any():
            raise InputError(f"{grid.source}: the table has no rows. Give at least one")
        return np.flatnonzero(kept) + first, {key: (codes[kept], each) for key, (codes, each) in cells.items()}

    def _texts(self, *kinds: type) -> Iterator[tuple[str, int, str]]:
        """The key, first row and text of a cell of each shape, in the columns of those kinds."""
        for key, (codes, distinct) in self._cells.items():
            if self._kinds[key].intersection(kinds):
                rows = self._numbers[codes >= 0][np.unique(codes[codes >= 0], return_index=True)[1]].tolist()
                seen = set()
                for row, cell in zip(rows, distinct, strict=True):
                    if isinstance(cell, str) and (shape := cell if date in kinds else cell.translate(_SHAPE)) not in seen:
                        seen.add(shape)
                        yield key, row, cell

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
        values = self._read_by_shape(distinct, check) if float in kinds else [None] * len(distinct)
        faults = {}
        for index, cell in enumerate(distinct):
            try:
                if values[index] is None:
                    values[index] = check(cell)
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

    def _read_by_shape(self, cells: list[Any], check: Callable[[Any], Any]) -> list[Any]:
        """A short cut for amounts: the first of a shape says where the decimal point lies. None leaves it to `check`."""
        exponents: dict[str, str] = {}
        values: list[Any] = []
        for cell in cells:
            if not isinstance(cell, str):
                values.append(float(cell) if type(cell) in (int, float) else None)
                continue
            if (shape := cell.translate(_SHAPE)) not in exponents:
                exponents[shape] = ""
                with suppress(ValueError):
                    check(cell)
                    if not _SIGN_OR_EXPONENT.search(cell):
                        exponents[shape] = f"e{read_number(cell, self._mark)[0].as_tuple().exponent}"
            values.append(float(_NOT_DIGITS.sub("", cell) + exponents[shape]) if exponents[shape] else None)
        found = [value for value in values if value is not None]
        try:
            for extreme in (min(found), max(found)) if found else ():
                check(extreme)
        except ValueError:
            return [None] * len(cells)
        return values

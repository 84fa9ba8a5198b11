"""Tables of records: inline, in a file, or in a DataFrame."""

import os
import sys
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

from pydantic import ValidationError, ValidationInfo, ValidatorFunctionWrapHandler, WrapValidator

from npi_dist.errors import InputError, JobWarning
from npi_dist.inputs.fields import Record, squeeze
from npi_dist.inputs.grids import TOP_ROWS, Cells, Grid, TableFile, frame_grid, read_grid
from npi_dist.inputs.numbers import decipher
from npi_dist.inputs.sections import holds_text, nested, section_headings
from npi_dist.inputs.validation import Fault, FaultsError, explain, raise_any, unsupported

Row = TypeVar("Row", bound=Record)
Check = Callable[[Sequence[Row]], Iterator[Fault]]  # its faults' keys are (index of the row, column), or fewer

LONG_ROW = "it has more cells than the header. Put quotes around any cell that holds the delimiter"


def table(record: type[Row], *checks: Check[Row], most: int) -> WrapValidator:
    """Makes a field of `list[record]` also take a file's path, its options, or a DataFrame."""

    def read(value: Any, inline: ValidatorFunctionWrapHandler, info: ValidationInfo) -> list[Row]:
        return read_table(record, checks, most, value, inline, info)

    return WrapValidator(read)


def read_table(
    record: type[Row],
    checks: Sequence[Check[Row]],
    most: int,
    value: Any,
    inline: ValidatorFunctionWrapHandler,
    info: ValidationInfo,
) -> list[Row]:
    """The validator behind `table`, for a field whose checks depend on other fields."""

    def check(rows: Sequence[Row]) -> Iterator[Fault]:
        if not rows:
            yield Fault((), "the table has no rows. Give at least one")
        elif len(rows) > most:
            yield Fault((), f"the table has {len(rows):,} rows. Give at most {most:,}")
        else:
            for each in checks:
                yield from each(rows)

    pandas, folder = sys.modules.get("pandas"), (info.context or {}).get("folder", ".")
    if pandas and isinstance(value, pandas.DataFrame):
        return Reader(record, frame_grid(value, f"the DataFrame given as `{info.field_name}`"), folder).rows(check)
    if isinstance(value, str | os.PathLike):
        value = {"path": value}
    if isinstance(value, Mapping) and "path" in value:
        options = _options(value)
        if folder is None:
            raise ValueError("a stored job cannot name a file. Give the table's rows")
        path = Path(folder, os.path.expanduser(options.path))  # noqa: PTH111
        return Reader(record, read_grid(path, options, partial(header_score, record)), folder, options.decimal).rows(
            check
        )
    if not isinstance(value, list | tuple):
        raise ValueError("this must be a table. Give a file's path, or a list of rows (in TOML, [[double brackets]])")
    rows: list[Row] = inline(value)
    raise_any(check(rows))
    return rows


def unique(key: str) -> Check[Any]:
    def check(rows: Sequence[Record]) -> Iterator[Fault]:
        seen = set()
        for index, row in enumerate(rows):
            value = getattr(row, key)
            if value in seen:
                yield Fault((index, key), f"{value!r} is a duplicate. Give each {key} once")
            seen.add(value)

    return check


def _options(value: Mapping[str, Any]) -> TableFile:
    path = os.fspath(value["path"]) if isinstance(value["path"], os.PathLike) else value["path"]
    try:
        return TableFile.model_validate({**value, "path": path})
    except ValidationError as error:
        raise FaultsError([fault for fault in explain(error, TableFile) if isinstance(fault, Fault)]) from None


def _heading(cell: Any) -> str:
    return "" if cell is None else f"{cell:g}" if isinstance(cell, float) else str(cell).strip()


def is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _required(record: type[Record]) -> list[str]:
    return [key for key, field in record.model_fields.items() if field.is_required()]


def header_score(record: type[Record], cells: Cells) -> tuple[int, int]:
    keys = {record.key_for(_heading(cell)) for cell in cells if not is_blank(cell)} - {None}
    return len(keys.intersection(_required(record))), len(keys)


def _lookalikes(record: type[Record], found: Collection[str], ignored: Sequence[str]) -> dict[str, str]:
    """The ignored headings that may mean a key which has no column, by key."""
    inside = section_headings(record)
    given = {*found, *(f"{key}.name" for key in found), *(key.partition(".")[0] for key in (*found, *inside.values()))}
    keys = {squeeze(key): key for key in record.model_fields} | inside
    absent = {heading: key for heading, key in keys.items() if key not in given}
    alike = {}
    for heading in ignored:
        text = squeeze(heading)
        # A term has a default, so "Balloon amount" or "Coverage" must not be passed over in silence.
        partly = [each for each in absent if min(len(each), len(text)) >= 5 and (each in text or each.startswith(text))]
        for match in get_close_matches(text, absent, 1, 0.75) or partly[:1] * bool(inside):
            alike[absent[match]] = heading
    return alike


class Reader(Generic[Row]):
    """Finds a grid's header and reads the rows under it, reporting all their faults together."""

    def __init__(self, record: type[Row], grid: Grid, folder: Path | str | None, decimal: str | None = None) -> None:
        self.record, self.grid, self.folder, self.decimal = record, grid, folder, decimal
        scores = [header_score(record, cells) for cells in grid.rows[:TOP_ROWS]]
        if not any(known for _, known in scores):
            cure = f"Give one with the columns {', '.join(record.model_fields)}"
            raise InputError(f"{grid.source}: no header row was found. {cure}")
        self.header = scores.index(max(scores))
        self.headings = [_heading(cell) for cell in grid.rows[self.header]]
        self.columns = self._find_columns()
        self.width = max(index for index, heading in enumerate(self.headings) if heading) + 1

    def rows(self, check: Check[Row]) -> list[Row]:
        cells, problems = self._cells()
        context = {"decimal": self.decimal or self.decimal_mark(cells), "folder": self.folder}
        rows = []
        for number, values in cells.items():
            try:
                rows.append(self.record.model_validate(nested(self.record, values), context=context))
            except ValidationError as error:
                for fault in explain(error, self.record):
                    problems.append(fault if isinstance(fault, str) else self.say(number, *fault))
            except ValueError as error:
                problems.append(self.say(number, (), str(error)))
        if not problems:
            numbers = list(cells)
            for keys, message in check(rows):
                problems.append(self.say(numbers[int(keys[0])] if keys else None, keys[1:], message))
        if problems:
            raise InputError(*problems)
        return rows

    def say(self, row: int | None, keys: Sequence[str | int], message: str) -> str:
        place = self.grid.source + ("" if row is None else f", row {row}")
        if keys:
            whole = ".".join(map(str, keys))
            in_one_cell = keys[0] in self.columns and whole not in section_headings(self.record).values()
            key = str(keys[0]) if in_one_cell and whole not in self.columns else whole
            place += f", column {self.headings[self.columns[key]] if key in self.columns else key}"
        return f"{place}: {message}"

    def _find_columns(self) -> dict[str, int]:
        columns: dict[str, int] = {}
        ignored, problems = [], []
        for index, heading in enumerate(self.headings):
            key = self.record.key_for(heading)
            if key is None:
                ignored.append(index)
            elif key in columns:
                problems.append(
                    f"the columns {self.headings[columns[key]]!r} and {heading!r} both give {key}. Keep one"
                )
            elif key not in self.record.unsupported:
                columns[key] = index
            elif self._under(index):
                problems.append(f"column {heading}: {unsupported(self.record, key)}")

        lookalikes = _lookalikes(self.record, columns, [self.headings[index] for index in ignored])
        for key in _required(self.record):
            if key not in columns:
                cure = f"Rename {lookalikes[key]!r} if that is it" if key in lookalikes else "Add it"
                problems.append(f"the column {key} is missing. {cure}")
        place = f"{self.grid.source}, row {self.header + self.grid.first_row}"
        if problems:
            raise InputError(*(f"{place}: {problem}" for problem in problems))
        doubts = [f"the column {heading!r} is ignored. Rename it if it is {key}" for key, heading in lookalikes.items()]
        if self.record.model_config.get("extra") == "allow":  # its columns are not known in advance, so none is missed
            doubts += [
                f"column {index + 1}, headed {self.headings[index]!r}, is ignored. Correct the heading if it counts"
                for index in ignored
                if any(decipher(str(cell)).by_mark for cell in self._under(index))
            ]
        for doubt in doubts:
            warnings.warn(f"{place}: {doubt}", JobWarning, stacklevel=1)
        return columns

    def _under(self, column: int) -> list[Any]:
        """A column's filled cells."""
        rows = self.grid.rows[self.header + 1 :]
        return [row[column] for row in rows if column < len(row) and not is_blank(row[column])]

    def _cells(self) -> tuple[dict[int, dict[str, Any]], list[str]]:
        """The filled cells of each row that has any, by row number and key; and the rows that are too long."""
        blanks = {key: "" for key in self.record.blanks if key in self.columns}
        start = self.header + 1
        cells, problems = {}, []
        for number, row in enumerate(self.grid.rows[start:], start + self.grid.first_row):
            values = {key: row[at] for key, at in self.columns.items() if at < len(row) and not is_blank(row[at])}
            if self.grid.delimited and not all(map(is_blank, row[self.width :])):
                problems.append(self.say(number, (), LONG_ROW))
            elif values:
                cells[number] = blanks | values
        return cells, problems

    def decimal_mark(self, cells: Mapping[int, Mapping[str, Any]]) -> str | None:
        """The mark that the numbers give away. They must agree on it, and on their currency."""
        numeric = {key for key in self.columns if not holds_text(self.record, key)}
        marks: dict[str, str] = {}
        currencies: dict[str, str] = {}
        for number, values in cells.items():
            for key, cell in values.items():
                if key in numeric and isinstance(cell, str):
                    written, where = decipher(cell), f"row {number}, column {key} has {cell.strip()!r}"
                    if len(written.by_mark) == 1:
                        marks.setdefault(next(iter(written.by_mark)), where)
                    if written.unit not in ("", "%"):
                        currencies.setdefault(written.unit, where)
        for found, what in ((marks, "decimal mark"), (currencies, "currency")):
            if len(found) > 1:
                raise InputError(f"{self.grid.source}: {' but '.join(found.values())}. Use one {what} throughout")
        return next(iter(marks), self.grid.decimal)

"""A table's source as rows of raw cells, before anything is known of its meaning."""

import csv
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from pydantic import StrictBool, StrictStr

from npi_dist.errors import InputError
from npi_dist.inputs.fields import Record
from npi_dist.inputs.numbers import UNDECIDED
from npi_dist.inputs.text import read_bytes, read_text

if TYPE_CHECKING:
    import pandas as pd

Cells = Sequence[Any]
Score = Callable[[Cells], tuple[int, int]]  # how many of a row's cells are required headings, and known ones

TOP_ROWS = 100  # where the header is looked for
_LONG_TEXT = 1_000_000  # characters
_WORKBOOKS = {".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"}


class TableFile(Record):
    path: StrictStr
    sheet: StrictStr | None = None
    encoding: StrictStr | None = None
    decimal: Literal[".", ","] | None = None
    day_first: StrictBool | None = None


@dataclass(frozen=True)
class Grid:
    source: str
    rows: Sequence[Cells]
    first_row: int = 1  # the number that people know the first row by
    decimal: str | None = UNDECIDED  # the mark to go by where the cells give none away
    delimited: bool = False  # a stray delimiter can shift its cells


class Lines(Sequence[Cells]):
    """The rows of a long text without quotes, split only when asked for. `Columns` splits them all at once."""

    def __init__(self, lines: list[str], delimiter: str) -> None:
        self.lines, self.delimiter = lines, delimiter

    def __len__(self) -> int:
        return len(self.lines)

    def __getitem__(self, at: Any) -> Any:
        if isinstance(at, slice):
            return Lines(self.lines[at], self.delimiter)
        return self.lines[at].split(self.delimiter)


def read_grid(path: Path, options: TableFile, score: Score) -> Grid:
    suffix = path.suffix.lower()
    if suffix in _WORKBOOKS:
        return _workbook_grid(path, options.sheet, score)
    if options.sheet is not None:
        raise InputError(f"{path}: only a workbook has sheets. Remove `sheet`")
    if suffix in (".parquet", ".pq"):
        return _parquet_grid(path)
    return _text_grid(path, options.encoding, score)


def frame_grid(frame: "pd.DataFrame", source: str) -> Grid:
    """A DataFrame's blanks are NaN, and a named index is a column like any other."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(named) if named else frame
    rows = frame.astype(object).where(frame.notna(), None).to_numpy().tolist()
    return Grid(source, [list(frame.columns), *rows], first_row=0, decimal=None)


def _best(rows: Sequence[Cells], score: Score) -> tuple[int, int]:
    return max(map(score, rows[:TOP_ROWS]), default=(0, 0))


def _text_grid(path: Path, encoding: str | None, score: Score) -> Grid:
    text = read_text(path, encoding)
    top = text.split("\n", TOP_ROWS)[:TOP_ROWS]
    rows: list[list[str]] = []
    try:
        delimiter = max(",;\t|", key=lambda mark: _best(list(csv.reader(top, delimiter=mark)), score))
        decimal = None if delimiter == "," else UNDECIDED
        if len(text) > _LONG_TEXT and '"' not in text:
            return Grid(str(path), Lines(text.split("\n"), delimiter), decimal=decimal, delimited=True)
        for row in csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True):
            rows.append(row)
    except csv.Error as error:
        cure = "Close each quoted cell, and double any quote inside it"
        raise InputError(f"{path}, row {len(rows) + 1}: the quotes do not pair up ({error}). {cure}") from None
    return Grid(str(path), rows, decimal=decimal, delimited=True)


def _workbook_grid(path: Path, sheet: str | None, score: Score) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    raw = read_bytes(path)
    try:
        with CalamineWorkbook.from_filelike(io.BytesIO(raw)) as workbook:
            names = workbook.sheet_names
            if sheet is not None and sheet not in names:
                raise InputError(f"{path}: there is no sheet {sheet!r}. Use one of {', '.join(names)}")
            sheets = {
                name: workbook.get_sheet_by_name(name).to_python(skip_empty_area=False)
                for name in (names if sheet is None else [sheet])
            }
    except CalamineError as error:
        raise InputError(f"{path}: not a workbook that can be read ({error}). Save it again as XLSX") from None
    scores = {name: _best(rows, score) for name, rows in sheets.items()}
    chosen = max(scores, key=scores.__getitem__)
    # Two sheets that both hold the table may differ in their optional columns alone.
    rivals = [name for name in scores if scores[name][0] == scores[chosen][0] > 0]
    if len(rivals) > 1:
        cure = f'Give the table as {{ path = "{path.name}", sheet = "{chosen}" }}'
        raise InputError(f"{path}: the sheets {', '.join(rivals)} could each be the table. {cure}")
    return Grid(f"{path}, sheet {chosen}", sheets[chosen])


def _parquet_grid(path: Path) -> Grid:
    import pyarrow
    import pyarrow.parquet

    raw = read_bytes(path)
    try:
        frame = pyarrow.parquet.ParquetFile(pyarrow.BufferReader(raw)).read(use_threads=False).to_pandas()
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{path}: not a Parquet file that can be read ({error}). Write it again") from None
    return frame_grid(frame, str(path))

"""A report as CSV files: one a table, with an index."""

import pandas as pd

from npi_dist.views.formats.cells import frame_of, looks_like_formula
from npi_dist.views.pages.document import Document
from npi_dist.views.tables import Listing, Table

INDEX = "index.csv"
INDEX_HEADER = ["npi-dist report file", "section", "holds"]


def csv_bytes(frame: pd.DataFrame, float_format: str | None = None) -> bytes:
    """A spreadsheet runs a cell that begins like a formula, and needs the byte-order mark to see UTF-8."""
    safe = pd.DataFrame(
        {
            index: column if pd.api.types.is_numeric_dtype(column) else column.map(_as_text)
            for index, (_, column) in enumerate(frame.items())
        }
    )
    header = [_as_text(str(heading)) for heading in frame.columns]
    text = safe.to_csv(index=False, header=header, float_format=float_format, lineterminator="\n")  # type: ignore[call-overload]
    return str(text).encode("ascii" if text.isascii() else "utf-8-sig", "backslashreplace")


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and looks_like_formula(cell) else cell


def csv_files(document: Document) -> dict[str, bytes]:
    section_of = {id(part): section.title for section in document.sections for part in section.parts}
    files, index = {}, []
    for name, table in document.named(Table).items():
        files[f"{name}.csv"] = csv_bytes(frame_of(table))
        index.append((f"{name}.csv", section_of[id(table)], table.title))
    notes = [("", document.title), ("", document.subtitle)]
    for section in document.sections:
        for part in section.parts:
            if isinstance(part, str):
                lines = [part.lead, *part.items] if isinstance(part, Listing) else part.split("\n")
                notes += [(section.title, line) for line in lines if line]
    files["notes.csv"] = csv_bytes(pd.DataFrame(notes, columns=["section", "text"]))
    index.append(("notes.csv", "", "The report's text, with its assumptions and warnings"))
    for name, data in document.data.items():
        files[f"{name}.csv"] = csv_bytes(data.frame())
        index.append((f"{name}.csv", "Results in full", data.title))
    return files | {INDEX: csv_bytes(pd.DataFrame(index, columns=INDEX_HEADER))}

"""Records with sections, in a table's flat columns. The key `loan.amount` belongs to the section `loan`."""

from collections.abc import Mapping
from datetime import date
from functools import lru_cache
from typing import Any

from npi_dist.inputs.fields import Record
from npi_dist.inputs.validation import leaf_types


@lru_cache(64)
def section_headings(record: type[Record]) -> dict[str, str]:
    """The keys inside sections, by heading."""
    return {heading: key for heading, key in record.headers.items() if "." in key}


def nested(record: type[Record], cells: Mapping[str, Any]) -> dict[str, Any]:
    """A plain cell under a section's own heading, such as `airline`, is its name, or a label if it takes no name."""
    parts, split = _parts(record)
    if not parts and "." not in "".join(cells):
        return dict(cells)
    fields = record.model_fields
    row: dict[str, Any] = {}
    sections: dict[str, dict[str, Any]] = {}
    for key, cell in cells.items():
        section, dot, rest = key.partition(".")
        if dot and section in fields:
            sections.setdefault(section, {})[rest] = cell
        elif key not in split or isinstance(cell, Mapping | Record):
            row[key] = cell
        elif f"{key}.name" in parts:
            sections.setdefault(key, {}).setdefault("name", cell)
    for section, inside in sections.items():
        if section in row:
            raise ValueError(f"{section} is given both whole and by its parts. Keep one")
        inner = _inner(record, section)
        row[section] = nested(inner, inside) if inner else inside
    return row


@lru_cache(64)
def _parts(record: type[Record]) -> tuple[set[str], set[str]]:
    """The keys inside sections, and those sections."""
    parts = set(section_headings(record).values())
    return parts, {key.partition(".")[0] for key in parts}


def holds_dates(record: type[Record], key: str) -> bool:
    return key in record.model_fields and date in leaf_types(record.model_fields[key].annotation)


@lru_cache(4096)
def holds_numbers(record: type[Record], key: str) -> bool:
    return not (holds_text(record, key) or holds_dates(record, key))


def holds_text(record: type[Record], key: str) -> bool:
    section, dot, rest = key.partition(".")
    if section not in record.model_fields:
        return False
    inner = _inner(record, section)
    if dot:
        return inner is not None and holds_text(inner, rest)
    return inner is not None or str in leaf_types(record.model_fields[key].annotation)


@lru_cache(4096)
def _inner(record: type[Record], key: str) -> type[Record] | None:
    return next((kind for kind in leaf_types(record.model_fields[key].annotation) if issubclass(kind, Record)), None)

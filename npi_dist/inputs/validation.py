"""Turns pydantic's errors into sentences that give the place, the fault and the cure."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, get_args

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from npi_dist.errors import InputError
from npi_dist.inputs.fields import Record
from npi_dist.inputs.text import did_you_mean

Keys = tuple[str | int, ...]

_WANTED = {
    "bool_type": "true or false",
    "list_type": "a list, in square brackets",
    "dict_type": "keys with values, as in { North = 0.5, East = 0.5 }",
    "model_type": 'keys with values, as in { name = "North" }',
    "string_type": "text, in quotes",
}


class Fault(NamedTuple):
    """Something wrong at `keys`, which lead down from whatever is being checked."""

    keys: Keys
    message: str


class FaultsError(ValueError):
    """Raised in a validator, which does not know where its own value lies."""

    def __init__(self, faults: Sequence[Fault]) -> None:
        super().__init__("\n".join(f"{'.'.join(map(str, fault.keys))}: {fault.message}" for fault in faults))
        self.faults = faults


def raise_any(faults: Iterator[Fault]) -> None:
    if found := list(faults):
        raise FaultsError(found)


def explain(error: ValidationError, record: type[Record]) -> Iterator[Fault | str]:
    """Each fault in a record. One from a table's own file already has its place, and comes as a sentence."""
    for detail in error.errors(include_url=False):
        keys = tuple(key for key in detail["loc"] if key != "[key]")
        cause = detail.get("ctx", {}).get("error")
        if isinstance(cause, InputError):
            yield from cause.args
        elif isinstance(cause, FaultsError):
            yield from (Fault(keys + fault.keys, fault.message) for fault in cause.faults)
        else:
            yield Fault(keys, str(cause) if cause else _reword(detail, record))


def describe(keys: Keys, data: Any) -> str:
    """A place in a job, as in `deals #1 (narrowbody), shares, North`."""
    parts: list[str] = []
    for key in keys:
        if isinstance(key, int) and isinstance(data, list | tuple) and parts:
            data = data[key]
            name = data.get("name") if isinstance(data, Mapping) else None
            parts[-1] += f" #{key + 1}" + (f" ({name[:60]})" if isinstance(name, str) else "")
        else:
            data = data.get(key) if isinstance(data, Mapping) else None
            parts.append(str(key))
    return ", ".join(parts)


def leaf_types(annotation: Any) -> Iterator[type]:
    """The plain types inside unions, lists and annotations."""
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from leaf_types(argument)
    elif isinstance(annotation, type):
        yield annotation


def _reword(detail: ErrorDetails, record: type[Record]) -> str:
    kind, given = detail["type"], f"{detail['input']!r:.80}"
    if kind == "extra_forbidden":
        key, owner = str(detail["loc"][-1]), _owner(record, detail["loc"][:-1])
        if key in owner.unsupported:
            return unsupported(owner, key)
        misplaced = owner is not record and key in record.model_fields
        hint = " It belongs at the top of the job, above any [[section]]." if misplaced else ""
        hint = hint or did_you_mean(key, owner.model_fields)
        return f"unknown key.{hint or ' Use one of ' + ', '.join(owner.model_fields)}"
    if kind == "missing":
        return "missing. Give a value"
    if kind == "literal_error":
        return f"{given} is not a choice in this version. Use {detail['ctx']['expected']}"
    if kind in _WANTED:
        return f"{given} does not fit here. Give {_WANTED[kind]}"
    return f"{given} does not fit here. {detail['msg']}"


def unsupported(record: type[Record], key: str) -> str:
    return f"this version does not support `{key}`. {record.unsupported[key]}"


def _owner(record: type[Record], keys: Keys) -> type[Record]:
    for key in keys:
        if isinstance(key, str) and key in record.model_fields:
            inner = leaf_types(record.model_fields[key].annotation)
            record = next((kind for kind in inner if issubclass(kind, Record)), record)
    return record

"""A long column without its repeats. Its texts stay in Arrow, where they need no Python object each."""

import re
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute as arrow
from numpy.typing import NDArray

from npi_dist.inputs.cells import ERROR_TEXTS, PADDING, Cells, Percent, is_blank, tidy
from npi_dist.inputs.frame_rows import FrameRows
from npi_dist.inputs.numbers import read_number

_TEXT = pyarrow.large_string()
_EXPONENT = re.compile(r"[eE][-+\d]")
_SAMPLE = 50_000
_UNHASHABLE = (bool, np.bool_, list, dict, set, np.ndarray)  # to a hash table True is 1, and a list is nothing


class Distinct:
    """`codes` gives each row's index into `texts` followed by `others`, or -1 for a blank."""

    def __init__(self, codes: NDArray[Any], texts: Any, others: list[Any], *, numeric: bool = False) -> None:
        self.codes, self.texts, self.others = codes, texts, others
        self._numeric = numeric  # all the others are plain numbers

    def __len__(self) -> int:
        return len(self.texts) + len(self.others)

    def cell(self, code: int) -> Any:
        return self.texts[code].as_py() if code < len(self.texts) else self.others[code - len(self.texts)]

    def cells(self) -> list[Any]:
        return [*self.texts.to_pylist(), *self.others]

    def used(self) -> NDArray[np.bool_]:
        """Which cells some row still holds."""
        return np.bincount(self.codes + 1, minlength=len(self) + 1)[1:] > 0

    def first_rows(self) -> NDArray[np.intp]:
        """The index of the first row that holds each cell."""
        first = np.full(len(self) + 1, len(self.codes) - 1)
        np.minimum.at(first, self.codes, np.arange(len(self.codes)))
        return first[:-1]

    def matches(self, pattern: str) -> NDArray[np.bool_]:
        """By row."""
        found = arrow.match_substring_regex(self.texts, pattern).to_numpy(zero_copy_only=False)
        return np.asarray(np.append(found, np.zeros(len(self.others) + 1, bool))[self.codes])

    @cached_property
    def shapes(self) -> tuple[NDArray[Any], list[int]]:
        """Each text's shape, and the first text of each. How a number is read depends on its shape alone."""
        data, offsets = _bytes_of(self.texts)
        digit = data - ord("0") < 10
        follows_digit = np.append(False, digit)
        follows_digit[offsets] = False
        shaped = np.where(digit & (follows_digit[:-1] | (data != ord("0"))), np.uint8(ord("1")), data)
        codes = _texts_of(shaped, offsets).dictionary_encode().indices.to_numpy()
        # Arrow numbers them in their order of appearance.
        return codes, np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1)).tolist()

    def amounts(self, mark: str | None) -> NDArray[np.float64]:
        """Each cell's number, or NaN. The first text of a shape says where the sign and the point lie in the others."""
        shapes, firsts = self.shapes
        signs, exponents, one_by_one = np.full(len(firsts), np.nan), [""] * len(firsts), []
        samples = self.texts.take(pyarrow.array(firsts, "int64")).to_pylist()
        counts = np.array([sum("0" <= each <= "9" for each in text) for text in samples], np.int64)
        for shape, text in enumerate(samples):
            with suppress(ValueError):
                sign, _, exponent = read_number(text, mark)[0].as_tuple()
                signs[shape], exponents[shape] = 1 - 2 * sign, f"e{exponent}"
                if _EXPONENT.search(text) or len(text) > 25:
                    one_by_one.append(shape)
        data = _bytes_of(self.texts)[0]
        digits = _texts_of(data[data - ord("0") < 10], np.append(0, counts[shapes].cumsum()))
        ends, nothing = pyarrow.array(exponents, _TEXT).take(shapes), pyarrow.scalar("", _TEXT)
        written = arrow.binary_join_element_wise(pyarrow.scalar("0", _TEXT), digits, ends, nothing)
        values = written.cast("float64").to_numpy() * signs[shapes]
        picked = np.flatnonzero(np.isin(shapes, one_by_one))
        values[picked] = [float(read_number(text, mark)[0]) for text in self.texts.take(picked).to_pylist()]
        return np.append(values, self.others if self._numeric else [_amount(cell) for cell in self.others])

    def kinds(self) -> NDArray[np.int64]:
        """A number for each cell, shared by those that are written alike."""
        shapes, firsts = self.shapes
        percent = [False] * len(self.others) if self._numeric else [isinstance(cell, Percent) for cell in self.others]
        return np.append(shapes, len(firsts) + np.array(percent, bool))

    def mapped(self, change: Callable[[Any], Any]) -> "Distinct":
        return _of_cells(self.codes, [change(cell) for cell in self.cells()], ())


def row_lengths(rows: Sequence[Cells]) -> NDArray[np.int64]:
    if isinstance(rows, FrameRows):
        body = np.full(len(rows.frame), rows.frame.shape[1])
        if rows.ragged:
            body -= rows.frame.isna().to_numpy().sum(axis=1)
        return np.concatenate([row_lengths(rows.head), body, row_lengths(rows.tail)])
    return np.fromiter(map(len, rows), int, len(rows))


def read_column(rows: Sequence[Cells], at: int, blanks: Collection[str] = ()) -> Distinct:
    """`blanks` are the texts that count as empty."""
    if not isinstance(rows, FrameRows):
        return _of_objects(_picked(rows, at), blanks)
    body = rows.frame.iloc[:, at] if at < rows.frame.shape[1] else pd.Series(np.full(len(rows.frame), None))
    head, tail = _picked(rows.head, at), _picked(rows.tail, at)
    if isinstance(body.dtype, pd.ArrowDtype) and body.dtype.kind == "U":
        whole = pyarrow.chunked_array(pyarrow.array(body)).cast(_TEXT).chunks
        parts = [pyarrow.array(head, _TEXT), *whole, pyarrow.array(tail, _TEXT)]
        texts = pyarrow.concat_arrays(parts).fill_null("")
        if _seldom_repeat(texts):
            return _tidied(np.arange(len(texts)), texts, [], blanks)
        encoded = texts.dictionary_encode()
        return _tidied(encoded.indices.to_numpy(), encoded.dictionary, [], blanks)
    if head or tail or body.dtype == object:
        return _of_objects([*head, *body.astype(object), *tail], blanks)
    codes, cells = pd.factorize(body)
    if body.dtype.kind in "fiu":
        return Distinct(codes, pyarrow.array([], _TEXT), cells.tolist(), numeric=True)
    return _of_cells(codes, cells.tolist(), blanks)


def _seldom_repeat(texts: Any) -> bool:
    """As with names and amounts, where looking for the repeats costs more than it saves."""
    sample = texts.take(np.arange(0, len(texts), len(texts) // _SAMPLE + 1))
    return bool(len(sample.unique()) > 0.9 * (arrow.sum(arrow.not_equal(sample, "")).as_py() or 0))


def _picked(rows: Sequence[Cells], at: int) -> list[Any]:
    return [row[at] if at < len(row) else None for row in rows]


def _of_objects(cells: list[Any], blanks: Collection[str]) -> Distinct:
    if any(issubclass(kind, _UNHASHABLE) for kind in set(map(type, cells))):
        cells = [str(cell) if isinstance(cell, _UNHASHABLE) else cell for cell in cells]
    codes, distinct = pd.factorize(np.fromiter(cells, object, len(cells)))
    return _of_cells(codes, distinct.tolist(), blanks)


def _of_cells(codes: NDArray[Any], cells: list[Any], blanks: Collection[str]) -> Distinct:
    plain = np.array([isinstance(cell, str) and cell.isprintable() for cell in cells], bool)
    order, held = np.argsort(~plain, kind="stable"), np.fromiter(cells, object, len(cells))
    codes = np.append(np.argsort(order), -1)[codes]
    return _tidied(codes, pyarrow.array(held[plain], _TEXT), held[~plain].tolist(), blanks)


def _tidied(codes: NDArray[Any], texts: Any, others: list[Any], blanks: Collection[str]) -> Distinct:
    """The few texts that `tidy` would change by more than their padding join the others."""
    texts = arrow.utf8_trim(texts, PADDING)
    empty = arrow.is_in(texts, pyarrow.array(["", *blanks], _TEXT)).to_numpy(zero_copy_only=False)
    odd = arrow.or_(arrow.starts_with(texts, '="'), arrow.is_in(texts, pyarrow.array(ERROR_TEXTS, _TEXT)))
    if (_bytes_of(texts)[0] > 127).any():
        texts = arrow.replace_substring(texts, "\xa0", " ")
    moved = np.flatnonzero(odd.to_numpy(zero_copy_only=False))
    empty[moved] = True
    others = [tidy(cell) for cell in (*others, *texts.take(moved).to_pylist())]
    kept = np.append(~empty, np.array([not is_blank(cell) for cell in others], bool))
    renumbered = np.where(kept, kept.cumsum() - 1, -1)
    renumbered[moved] = renumbered[len(kept) - len(moved) :]
    filled = [cell for cell in others if not is_blank(cell)]
    return Distinct(np.append(renumbered, -1)[codes], texts.filter(pyarrow.array(~empty)), filled)


def _amount(cell: Any) -> float:
    if isinstance(cell, Percent):
        return cell.fraction
    return float(cell) if type(cell) is float or (type(cell) is int and abs(cell) < 2**53) else np.nan


def _bytes_of(texts: Any) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """All the texts end to end, and where each begins."""
    _, starts, data = texts.buffers()
    offsets = np.frombuffer(starts, np.int64)[texts.offset : texts.offset + len(texts) + 1]
    return np.frombuffer(data or b"", np.uint8)[: offsets[-1]], offsets


def _texts_of(data: NDArray[Any], offsets: NDArray[Any]) -> Any:
    return pyarrow.LargeStringArray.from_buffers(len(offsets) - 1, pyarrow.py_buffer(offsets), pyarrow.py_buffer(data))

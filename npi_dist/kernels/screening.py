"""Finds candidates by a quick test of every name in every scenario, for names too unlike for a common bound.

The logarithm of the normal distribution function lies under its tangents. So a default needs the logarithm of its
uniform number to lie under a linear function of the factors, which single precision and 16 random bits can test.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from npi_dist.kernels.jit import Floats, Integers, Singles, Words, kernel, multiply_add, routine
from npi_dist.kernels.random_bits import GRAIN, fill
from npi_dist.kernels.thinning import CHUNK, Candidates, Defaults, Link, new_candidates, thin

COLUMNS = 5  # that a pass over the scenarios adds
RANDOM_BITS = 16
_ROW = 2 * GRAIN  # scenarios that are tested at once
_ROUNDING = 2.0**-22  # for each term of a sum in single precision, with room to spare

_Numbers = NDArray[np.uint16]
_Flags = NDArray[np.uint8]


class Screen(NamedTuple):
    """A name's tangent is in the units of a float's own bits, which rise as its logarithm does, and stay under it."""

    vectors: Floats  # (name, column)
    columns: Integers  # the factors that those stand for
    intercepts: Floats  # of the tangents
    slopes: Singles  # (name, column of `sloped`), a multiple of COLUMNS wide
    sloped: Integers  # the factors that those stand for


@routine
def _test(
    slopes: Singles, start: float, factors: Singles, numbers: _Numbers, boost: float, sums: Singles, flags: _Flags
) -> None:
    """Flag the scenarios in which the number, less the boost, lies under one name's tangent."""
    count, last, base = len(sums), len(slopes) - COLUMNS, np.float32(start)
    for s in range(count):
        sums[s] = base
    for first in range(0, last + 1, COLUMNS):
        a, b, c, d, e = slopes[first], slopes[first + 1], slopes[first + 2], slopes[first + 3], slopes[first + 4]
        part = factors[first * _ROW :]
        if first < last:
            for s in range(count):
                total = multiply_add(b, part[_ROW + s], multiply_add(a, part[s], sums[s]))
                total = multiply_add(d, part[3 * _ROW + s], multiply_add(c, part[2 * _ROW + s], total))
                sums[s] = multiply_add(e, part[4 * _ROW + s], total)
        else:
            least = np.float32(boost)
            for s in range(count):
                total = multiply_add(b, part[_ROW + s], multiply_add(a, part[s], sums[s]))
                total = multiply_add(d, part[3 * _ROW + s], multiply_add(c, part[2 * _ROW + s], total))
                logarithm = np.float32(np.float32(np.int32(numbers[s])) - least).view(np.int32)
                flags[s] = np.float32(logarithm) <= max(multiply_add(e, part[4 * _ROW + s], total), np.float32(0))


@routine
def _collect(
    flags: _Flags, numbers: _Numbers, name: int, start: int, marked: Words, out: Candidates, count: int
) -> int:
    eights, found = flags.view(np.uint64), np.uint64(0)
    for eight in range(len(eights)):  # without a branch, which could not be predicted
        marked[found] = eight
        found += np.uint64(eights[eight] != 0)
    at = np.uint64(count)
    for eight in marked[:found]:
        left = eights[eight]
        while left:
            lowest = left & (np.uint64(0) - left)
            s = np.uint64(8) * eight + ((lowest * np.uint64(0x0001020304050607)) >> np.uint64(56))
            out.name[at], out.slot[at] = name, np.uint64(start) + s
            out.coin[at], out.grain[at] = numbers[s] * 2.0**-RANDOM_BITS, 2.0**-RANDOM_BITS
            at, left = at + np.uint64(1), left ^ lowest
    return np.int64(at)  # type: ignore[return-value]


@kernel
def screen_defaults(stream: Words, screen: Screen, factors: Floats, boost: Floats, out: Defaults) -> int:
    """Returns their number, or -1 if `out` has too little room. `factors` is (factor, scenario)."""
    scenarios, width = factors.shape[1], len(screen.sloped)
    rows, slots, reach = np.empty((scenarios, len(screen.columns))), np.empty(scenarios, np.uint32), 0.0
    for s in range(scenarios):
        slots[s] = s
        for column in range(len(screen.columns)):
            rows[s, column] = factors[screen.columns[column], s]
            reach = max(reach, abs(rows[s, column]))
    law, rounding = (screen.vectors, rows, slots, Link(True, False)), _ROUNDING * (width + 2)
    starts = np.empty(len(screen.vectors))
    for name in range(len(starts)):
        size = abs(screen.intercepts[name])
        for slope in screen.slopes[name]:
            size += abs(slope) * reach
        starts[name] = screen.intercepts[name] + rounding * size

    candidates, words, marked = (
        new_candidates(CHUNK + _ROW),
        np.empty(GRAIN, np.uint64),
        np.empty(_ROW // 8 + 1, np.uint64),
    )
    singles, sums, flags = np.empty(width * _ROW, np.float32), np.empty(_ROW, np.float32), np.empty(_ROW, np.uint8)
    numbers, count, found = words.view(np.uint16), 0, 0
    for start in range(0, scenarios, _ROW):
        size, used = min(_ROW, scenarios - start), len(numbers)
        for s in range(_ROW):
            flags[s] = 0
        for column in range(width):
            for s in range(size):
                singles[column * _ROW + s] = factors[screen.sloped[column], start + s]
        for name in range(len(starts)):
            if used + size > len(numbers):
                fill(stream, words, GRAIN)
                used = 0
            least = np.ceil(boost[name] * 2**RANDOM_BITS) if len(boost) else 0.0
            _test(screen.slopes[name], starts[name], singles, numbers[used:], least, sums[:size], flags)
            count = _collect(flags, numbers[used:], name, start, marked, candidates, count)
            used += size
            if count >= CHUNK:
                count, found = 0, thin(stream, candidates, count, law, boost, out, found)
    return thin(stream, candidates, count, law, boost, out, found)

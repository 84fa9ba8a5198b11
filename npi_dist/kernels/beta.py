"""Beta variables, each with its own two shapes, are drawn by rejection, many trials at a time.

The method is algorithm BA of Cheng, "Generating Beta Variates with Nonintegral Shape Parameters" (1978). Let a be the
smaller shape, s the sum of the two, and p = a/s. A trial moves the odds of the mean p by a factor exp(V), where V is
logit(U) times a spread. It is kept if ln(4·U·(1 − U)·W) ≤ a·V − s·ln(1 + p·(exp(V) − 1)), for uniform U and W. That
form keeps its precision when the shapes are large. A draw takes up to 1.5 trials, or up to 4 if a is under 1.

Trials are made in single precision when a is from 0.01 to 10,000 and p is at least 1e-20, and otherwise one by one in
double precision. The approximations are these:

- The shapes are rounded to single precision, which moves the mean by less than 2e-7 of itself.
- In single precision, a trial's chance of being kept is off by less than 1e-7 plus 2e-6·(10 + √a + 1/a) of itself,
  about as often up as down. U reaches 2^-42 from either end, which cuts off less than 1e-11 of the distribution.
- A draw is formed in double precision, so a tiny one has the relative accuracy of any other, down to 1e-280.
- If a is under 1e-15 or over 1e15, both shapes are scaled to bring it there, which keeps the mean. The distribution is
  by then two points or one, to the precision above.
"""

import math

import numpy as np
from numpy.typing import ArrayLike, NDArray

from npi_dist.arrays import Floats, Singles, Words
from npi_dist.kernels.callees import routine
from npi_dist.kernels.instructions import (
    float_of,
    greater,
    halves_of,
    lesser,
    multiply_add,
    polynomial,
    scratch,
    scratch_rows,
)
from npi_dist.kernels.jit import bare_kernel
from npi_dist.kernels.random_bits import GRAIN, fill, next_word, uniform
from npi_dist.kernels.singles import GROWTH, log2

_TRIALS = 2 * GRAIN  # This many are made at a time, so that they stay in the first-level cache.
_SPREAD, _SMALLER, _SUM, _SHARE = range(4)  # These are a table's columns.
_FAST_SHAPES, _LEAST_FAST_SHARE = (0.01, 1e4), 1e-20
_SMALLER_SHAPES, _GREATEST_SUM = (1e-15, 1e15), 1e38

_ONE = np.float32(1)
_SINGLE_REACH, _DOUBLE_REACH = np.float32(100), np.float32(1000)  # Powers of two stop here, short of overflow.


def beta_table(a: ArrayLike, b: ArrayLike) -> Singles:
    """Return the constants (row, 4) that `draw_betas` needs, for shapes (row) that are positive and finite.

    The spread is negative where `a` is the larger shape. The share p is 0 where a row needs double precision.
    """
    a, b = np.asarray(a, float), np.asarray(b, float)
    smaller, larger = np.minimum(a, b), np.maximum(a, b)
    if not np.all((smaller > 0) & np.isfinite(larger)):
        raise ValueError("the shapes of a beta distribution must be positive and finite")
    with np.errstate(over="ignore"):
        ratio = larger / smaller
        smaller = np.clip(smaller, *_SMALLER_SHAPES)
        total = np.minimum(smaller * (1 + ratio), _GREATEST_SUM)
    spread, peaked = 1 / smaller, smaller > 1
    low, high = smaller[peaked] - 1, total[peaked] - smaller[peaked] - 1
    spread[peaked] = np.sqrt((low + high) / (2 * low * high + low + high))
    share = smaller / total
    fast = (smaller >= _FAST_SHAPES[0]) & (smaller <= _FAST_SHAPES[1]) & (share >= _LEAST_FAST_SHARE)
    columns = np.where(a > b, -spread, spread), smaller, total, np.where(fast, share, 0)
    return np.stack(columns, axis=1).astype(np.float32)


@routine
def fill_beta_table(means: Floats, sizes: Singles, table: Singles) -> None:
    """Write the first rows of a `beta_table` from each one's mean and the sum of its shapes, which is at least 1e-12.

    This is for draws that each have shapes of their own, so it is vectorised. A mean may be 0 or 1.
    """
    flat = table.reshape(-1)
    for i in range(len(means)):
        total = sizes[i]
        share = max(np.float32(min(means[i], 1 - means[i])), np.float32(_LEAST_FAST_SHARE))
        smaller = share * total
        low, high = smaller - _ONE, total - smaller - _ONE
        peaked = np.sqrt((low + high) / (np.float32(2) * low * high + low + high))
        spread = peaked if smaller > _ONE else _ONE / smaller
        fast = (smaller >= np.float32(_FAST_SHAPES[0])) & (smaller <= np.float32(_FAST_SHAPES[1]))
        flat[4 * i + _SPREAD] = -spread if means[i] > 0.5 else spread
        flat[4 * i + _SMALLER], flat[4 * i + _SUM] = smaller, total
        flat[4 * i + _SHARE] = share if fast else np.float32(0)


@routine
def _make_trials(words: Words, constants: Singles, room: Singles, draws: Floats, count: int) -> None:
    """Make `count` trials in single precision, one a word. A draw is negative if it is rejected.

    `constants` is (4, _TRIALS), the trials' rows of the table, and `room` has that shape too.
    """
    halves = halves_of(words)
    high, low = halves[:count], halves[count:]
    spread, smaller, total, share = constants[_SPREAD], constants[_SMALLER], constants[_SUM], constants[_SHARE]
    move, hurdle, whole, growth = room[0], room[1], room[2], room[3]
    # Several short loops keep the processor busier than one long one. Logarithms are to base 2.
    for i in range(count):
        # U's distance from the nearer end has 31 bits of `high` and 9 of `low`. The sign bit of `high` picks the end.
        coarse, fine = np.float32(np.int32(high[i] & 0x7FFFFFFF)), np.float32(np.int32((low[i] & 0x1FF) * 2 + 1))
        near = polynomial(fine, (2.0**-42, coarse * np.float32(2.0**-32)))
        odds = near / (_ONE - near)
        distance = log2(odds, odds - _ONE) * abs(spread[i])
        move[i] = distance if high[i] < 0 else -distance
        w = np.float32(np.int32(((low[i] >> 8) & 0xFFFFFF) | 1))
        hurdle[i] = near * (_ONE - near) * w * np.float32(2.0**-22)
    for i in range(count):
        hurdle[i] = log2(hurdle[i], hurdle[i] - _ONE)
    for i in range(count):
        whole[i] = np.rint(move[i])
        fraction = move[i] - whole[i]
        growth[i] = fraction * polynomial(fraction, GROWTH)
    for i in range(count):
        reached = lesser(greater(whole[i], -_SINGLE_REACH), _SINGLE_REACH)
        power = float_of(np.int32((np.int32(reached) + 127) << 23))
        rise = share[i] * multiply_add(power, growth[i], power - _ONE)
        logarithm = log2(_ONE + rise, rise) + greater(whole[i] - _SINGLE_REACH, np.float32(0))
        hurdle[i] -= multiply_add(smaller[i], move[i], -total[i] * logarithm)
    for i in range(count):
        exponent = np.int32(lesser(greater(whole[i], -_DOUBLE_REACH), _DOUBLE_REACH))
        factor = float_of(np.int64((exponent + 1023) << 52)) * (1 + np.float64(growth[i]))
        own, other = share[i] * factor, 1 - np.float64(share[i])
        draw = (own if spread[i] > 0 else other) / (own + other)
        draws[i] = draw if hurdle[i] <= 0 else -1.0


@routine
def _draw_in_double_precision(stream: Words, spread: float, smaller: float, total: float) -> float:
    share = np.float64(smaller) / total
    while True:
        u, w = uniform(next_word(stream)), uniform(next_word(stream))
        move = abs(spread) * math.log(u / (1 - u))
        reached = move if move < 700 else 700.0  # The exponential would overflow, and the logarithm is by then linear.
        logarithm = math.log1p(share * math.expm1(reached)) + (move - reached)
        if math.log(4 * u * (1 - u) * w) <= smaller * move - total * logarithm:
            own, other = share * math.exp(reached), 1 - share
            return float((own if spread > 0 else other) / (own + other))


@bare_kernel
def draw_betas(stream: Words, table: Singles, rows: NDArray[np.integer], out: Floats) -> None:
    """Fill `out[i]` with an independent draw for row `rows[i]` of a `beta_table`, for each i of `rows`.

    Other kernels may call this. A call costs about as much as 200 draws, so it pays to ask for thousands at once.
    """
    words, places, draws = scratch(_TRIALS, np.uint64), scratch(_TRIALS, np.uint64), scratch(_TRIALS, np.float64)
    constants, room = scratch_rows(4, _TRIALS, np.float32), scratch_rows(4, _TRIALS, np.float32)
    spread, smaller, total, share = constants[_SPREAD], constants[_SMALLER], constants[_SUM], constants[_SHARE]
    started = rejected = 0
    while rejected > 0 or started < len(rows):
        # The places whose last trial was rejected come first, and new ones fill the batch.
        count = lesser(rejected + len(rows) - started, _TRIALS)
        new = places[rejected:count]
        for i in range(len(new)):
            new[i] = started + i
        started += len(new)
        least_share = _ONE
        for i in range(count):
            row = np.uint64(rows[places[i]])
            spread[i], smaller[i], total[i] = table[row, _SPREAD], table[row, _SMALLER], table[row, _SUM]
            share[i] = own_share = table[row, _SHARE]
            least_share = own_share if own_share < least_share else least_share
        fill(stream, words, count)
        _make_trials(words, constants, room, draws, count)
        for i in range(count if least_share == 0 else 0):
            if share[i] == 0:
                draws[i] = _draw_in_double_precision(stream, spread[i], smaller[i], total[i])
        rejected = 0
        for i in range(count):
            place, draw = places[i], draws[i]
            out[place], places[np.uint64(rejected)] = draw, place
            rejected += draw < 0

"""Which names default in which scenarios, for work that follows the defaults and not the names.

A name's *score* is the product of its vector and the scenario's factors, and its chance of default is the normal
distribution function of that score, or the score itself. Scenarios are sorted into *levels* by a bound on a family's
scores, and the family's names lie in *bands* of like PD. In a tile of one band and one level no chance exceeds a known
bound. So the sampler skips geometrically from candidate to candidate at that bound, and keeps each with the ratio of
its own chance to the bound.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from npi_dist.kernels.jit import Floats, Integers, Words, inline, kernel, routine
from npi_dist.kernels.normal import CDF_TABLE, logarithm, normal_cdf, table_row
from npi_dist.kernels.random_bits import GRAIN, fill, next_word, uniform

Indices = NDArray[np.uint32]

CHUNK = 2 * GRAIN  # candidates whose random numbers are made at once
_COARSE_BITS = 20  # of a word, which nearly always settle whether a candidate is kept; the other 44 give its gap
_COARSE = 2.0**-_COARSE_BITS
_LEAST_BOUND = 2.0**-24  # so that 44 bits resolve it finely, however small the chances under it
_SAFETY = 1e-12  # a bound's rounding must not put it under a score


class Family(NamedTuple):
    """Names with like vectors. Each is a *direction* with a number added to its first entry, or multiplying it."""

    vectors: Floats  # (name, column)
    columns: Integers  # the factors that the columns stand for
    low: Floats  # (column,): a box around the directions
    high: Floats
    radius: float  # of a ball around the box's centre that holds them too, the first column aside
    band_ends: Integers
    band_tops: Floats  # the greatest number added or multiplying in each band


class Levels(NamedTuple):
    ends: Integers
    tops: Floats  # the greatest bound in each
    scenario: Indices  # in each slot
    factors: Floats  # (slot, column)


class Defaults(NamedTuple):
    name: Indices  # within the family
    scenario: Indices
    score: Floats


@routine
def _bounds(family: Family, factors: Floats) -> Floats:
    """For each scenario, a bound on the product of its factors and any of the family's directions."""
    count, width = factors.shape[1], len(family.columns)
    bound, first = np.empty(count), factors[family.columns[0]]
    low, high = family.low[0], family.high[0]
    for s in range(count):
        bound[s] = max(low * first[s], high * first[s])
    box, ball = np.zeros(count * (width > 2)), np.zeros(count * (width > 2))
    for column in range(1, width):
        factor = factors[family.columns[column]]
        centre, half = (family.high[column] + family.low[column]) / 2, (family.high[column] - family.low[column]) / 2
        if width == 2:
            for s in range(count):
                bound[s] += centre * factor[s] + half * abs(factor[s])
        else:
            for s in range(count):
                bound[s] += centre * factor[s]
                box[s] += half * abs(factor[s])
                ball[s] += factor[s] * factor[s]
    for s in range(len(box)):
        bound[s] += min(box[s], family.radius * math.sqrt(ball[s]))
    return bound


@kernel
def sort_scenarios(family: Family, factors: Floats, normal: bool, count: int) -> Levels:
    """A counting sort into `count` levels. `factors` is (factor, scenario)."""
    bound = _bounds(family, factors)
    scenarios, width = len(bound), len(family.columns)
    # A sample's range is enough: what lies outside joins the first or the last level.
    sample = bound[:: max(1, scenarios // 2048)]
    least, most = sample.min(), sample.max()
    level = np.empty(scenarios, np.uint8)
    if normal:
        least, most = max(least, -6 - family.band_tops.max()), min(most, 3 - family.band_tops.min())
        scale = (count - 1) / max(most - least, 1e-9)
        for s in range(scenarios):
            level[s] = np.int32(min(max((bound[s] - least) * scale + 0.5, 0.0), count - 1.0))
    else:
        scale = (count - 1) ** 2 / max(most - least, 1e-9)
        for s in range(scenarios):
            level[s] = np.int32(min(math.sqrt(max(bound[s] - least, 0.0) * scale), count - 1.0))

    ends, tops = np.zeros(count, np.int64), np.full(count, -np.inf)
    for s in range(scenarios):
        ends[level[s]] += 1
        tops[level[s]] = max(tops[level[s]], bound[s])
    ends = np.cumsum(ends) - ends
    scenario, sorted_factors = np.empty(scenarios, np.uint32), np.empty((scenarios, width))
    for s in range(scenarios):
        scenario[np.uint64(ends[level[s]])] = s
        ends[level[s]] += 1
    for column in range(width):
        factor = factors[family.columns[column]]
        for slot in range(scenarios):
            sorted_factors[slot, column] = factor[scenario[slot]]
    return Levels(ends, tops, scenario, sorted_factors)


@routine
def _refill(stream: Words, words: Words, waits: Floats, coins: Floats) -> None:
    """Standard exponentials, and uniforms cut to their coarse bits."""
    fill(stream, words, CHUNK)
    for i in range(CHUNK):
        coarse = words[i] & np.uint64(2**_COARSE_BITS - 1)
        waits[i] = -logarithm(uniform((words[i] ^ coarse) | np.uint64(2 ** (_COARSE_BITS - 1))))
        coins[i] = np.int32(coarse) * _COARSE


@inline
def _score(vectors: Floats, name: np.uint64, factors: Floats, slot: np.uint64) -> float:
    width = np.uint64(vectors.shape[1])
    even, odd = vectors[name, 0] * factors[slot, 0], vectors[name, 1] * factors[slot, 1]
    for column in range(np.uint64(2), width, np.uint64(2)):  # the width is even
        even += vectors[name, column] * factors[slot, column]
        odd += vectors[name, column + np.uint64(1)] * factors[slot, column + np.uint64(1)]
    return float(even + odd)


@inline
def boosted(chance: float, boost: float, poisson: bool) -> float:
    """With an independent second cause of default."""
    return chance + boost if poisson else chance + boost * (1 - chance)


@kernel
def draw_defaults(
    stream: Words, family: Family, levels: Levels, normal: bool, poisson: bool, boost: Floats | None, out: Defaults
) -> int:
    """Returns their number, or -1 if `out` has too little room. `boost` is each name's chance of a second cause."""
    words, waits, coins = np.empty(CHUNK, np.uint64), np.empty(CHUNK), np.empty(CHUNK)
    vectors, factors, scenarios = family.vectors, levels.factors, levels.scenario
    names_out, scenarios_out, scores_out = out
    used, found, first_name = np.uint64(CHUNK), np.uint64(0), 0
    for band in range(len(family.band_ends)):
        names, top = family.band_ends[band] - first_name, family.band_tops[band]
        most_boost = 0.0 if boost is None else boost[first_name : first_name + names].max()
        for level in range(len(levels.ends)):
            first_slot = levels.ends[level - 1] if level else 0
            slots = levels.ends[level] - first_slot
            if slots == 0:
                continue
            if normal:
                highest = top + levels.tops[level] + _SAFETY * (abs(top) + abs(levels.tops[level]))
                bound = CDF_TABLE[table_row(highest), 1]
            else:
                bound = top * levels.tops[level] * (1 + _SAFETY)
            bound = max(boosted(bound if poisson else min(bound, 1.0), most_boost, poisson), _LEAST_BOUND)
            mean_wait = 1 / bound if poisson else -1 / math.log1p(-min(bound, 1.0))
            cells, per_slots, grain = names * slots, 1 / slots, bound * _COARSE
            cell, position = np.int64(-1), 0.0
            while True:
                if used == CHUNK:
                    if found + np.uint64(CHUNK) > len(names_out):
                        return -1
                    _refill(stream, words, waits, coins)
                    used = np.uint64(0)
                wait, coin = waits[used] * mean_wait, coins[used] * bound
                used += np.uint64(1)
                if poisson:
                    position += wait
                    cell = np.int64(position)
                else:
                    cell += np.int64(wait) + 1
                if cell >= cells:
                    break
                row = np.int64((cell + 0.5) * per_slots)
                name, slot = np.uint64(first_name + row), np.uint64(first_slot + cell - row * slots)
                score = _score(vectors, name, factors, slot)
                least = most = score
                if normal:
                    least, most = CDF_TABLE[table_row(score), 0], CDF_TABLE[table_row(score), 1]
                if boost is not None:
                    least, most = boosted(least, boost[name], poisson), boosted(most, boost[name], poisson)
                kept = coin + grain <= least
                if kept != (coin < most):  # too close for the table and the coarse bits
                    chance = normal_cdf(score) if normal else score
                    if boost is not None:
                        chance = boosted(chance, boost[name], poisson)
                    kept = coin + grain * uniform(next_word(stream)) < chance
                names_out[found], scenarios_out[found], scores_out[found] = name, scenarios[slot], score
                found += np.uint64(kept)
        first_name += names
    return np.int64(found)  # type: ignore[return-value]

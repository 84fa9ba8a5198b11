"""Finds candidates with work that follows the defaults, and not the names.

Scenarios are sorted into *levels* by a bound on a family's scores, and the family's names lie in *bands* of like PD. In
a *tile* of one band and one level no chance exceeds a known bound, so the gaps between candidates are geometric.
"""

import math
from typing import NamedTuple

import numpy as np

from npi_dist.kernels.jit import Floats, Integers, Words, inline, kernel, routine
from npi_dist.kernels.normal import CDF_TABLE, logarithm, table_row
from npi_dist.kernels.random_bits import fill, uniform
from npi_dist.kernels.thinning import CHUNK, Candidates, Defaults, Indices, Link, boosted, new_candidates, thin

_COIN_BITS = 20  # of a candidate's word; the other 44 give its gap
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
    """Standard exponentials, and the leading bits of uniforms."""
    fill(stream, words, CHUNK)
    for i in range(CHUNK):
        coin = words[i] & np.uint64(2**_COIN_BITS - 1)
        waits[i] = -logarithm(uniform((words[i] ^ coin) | np.uint64(2 ** (_COIN_BITS - 1))))
        coins[i] = np.int32(coin) * 2.0**-_COIN_BITS


@inline
def _tile_bound(band_top: float, level_top: float, boost: float, link: Link) -> float:
    if link.normal:
        bound = CDF_TABLE[table_row(band_top + level_top + _SAFETY * (abs(band_top) + abs(level_top))), 1]
    else:
        bound = band_top * level_top * (1 + _SAFETY)
    return float(max(boosted(bound if link.poisson else min(bound, 1.0), boost, link.poisson), _LEAST_BOUND))


@routine
def _skip(
    waits: Floats, at: int, position: float, tile: tuple[float, int, int, int, int], poisson: bool, out: Candidates
) -> tuple[int, float]:
    """List a tile's candidates from `position` in its cells, which run name by name, until it or the waits end.

    Returns where in `out` they end, and the position reached.
    """
    mean_wait, first_name, names, first_slot, slots = tile
    cells, per_slots, i = names * slots, 1 / slots, np.uint64(at)
    cell = np.int64(position) - 1
    while i < np.uint64(CHUNK):
        if poisson:
            position += waits[i] * mean_wait
            cell = np.int64(position)
        else:
            cell += np.int64(waits[i] * mean_wait) + 1
        if cell >= cells:
            break
        row = np.int64((cell + 0.5) * per_slots)
        out.name[i], out.slot[i] = first_name + row, first_slot + cell - row * slots
        i += np.uint64(1)
    return np.int64(i), position if poisson else cell + 1.0  # type: ignore[return-value]


@kernel
def skip_to_defaults(
    stream: Words, family: Family, levels: Levels, link: Link, boost: Floats | None, out: Defaults
) -> int:
    """Returns their number, or -1 if `out` has too little room. `boost` is each name's chance of a second cause."""
    words, waits, candidates = np.empty(CHUNK, np.uint64), np.empty(CHUNK), new_candidates(CHUNK)
    law, coins, grains = (family.vectors, levels.factors, levels.scenario, link), candidates.coin, candidates.grain
    _refill(stream, words, waits, coins)
    at = found = first_name = 0
    for band in range(len(family.band_ends)):
        names, first_slot = family.band_ends[band] - first_name, 0
        most_boost = 0.0 if boost is None else boost[first_name : first_name + names].max()
        for level in range(len(levels.ends)):
            slots, position = levels.ends[level] - first_slot, 0.0
            if slots == 0:
                continue
            bound = _tile_bound(family.band_tops[band], levels.tops[level], most_boost, link)
            tile = (
                1 / bound if link.poisson else -1 / math.log1p(-min(bound, 1.0)),
                first_name,
                names,
                first_slot,
                slots,
            )
            end = CHUNK
            while end == CHUNK:
                end, position = _skip(waits, at, position, tile, link.poisson, candidates)
                for i in range(np.uint64(at), np.uint64(end)):
                    coins[i], grains[i] = coins[i] * bound, bound * 2.0**-_COIN_BITS
                if end < CHUNK:  # the wait that overshot is spent, on a candidate that cannot default
                    candidates.name[end], candidates.slot[end], coins[end], grains[end] = 0, 0, np.inf, 0
                at = end + 1
                if at >= CHUNK:
                    at, found = 0, thin(stream, candidates, CHUNK, law, boost, out, found)
                    _refill(stream, words, waits, coins)
            first_slot += slots
        first_name += names
    return thin(stream, candidates, at, law, boost, out, found)

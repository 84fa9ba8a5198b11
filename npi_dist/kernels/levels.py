"""Scenarios are sorted into *levels* by a bound on the scores of a family of obligors."""

import math
from typing import NamedTuple

import numpy as np

from npi_dist.arrays import Flags, Floats, Integers
from npi_dist.kernels.callees import routine
from npi_dist.kernels.instructions import greater, lesser
from npi_dist.kernels.thinning import Indices

MAX_LEVELS = 256
_RANGE_SAMPLE = 512  # About this many scenarios set the range that the levels divide.
_LOW_SCORE, _HIGH_SCORE = -6, 3  # Beyond these normal scores a PD is too near 0 or 1 to need more levels.


class Box(NamedTuple):
    """A box encloses a family's directions. For each term, it lists the factors that any obligor has there."""

    factor: Indices  # (side,)
    low: Floats  # (side,): the least value on that factor
    high: Floats  # (side,): the greatest
    opens: Flags  # (side,): this is its term's first factor


class Levels(NamedTuple):
    """These hold one family's levels at a time."""

    bounds: Floats  # (6, scenario): lower and upper bounds of the family, before a term, and of any shared terms
    of_scenario: Indices  # (scenario,)
    scenario: Indices  # (scenario,): these are the scenarios in order of level.
    first: Integers  # (level + 1,): these are places in `scenario`.
    extremes: Floats  # (level, 2): the least lower bound and the greatest upper one


def new_levels(scenarios: int) -> Levels:
    bounds, (of_scenario, scenario) = np.empty((6, scenarios)), np.empty((2, scenarios), np.uint32)
    return Levels(bounds, of_scenario, scenario, np.empty(MAX_LEVELS + 1, np.int64), np.empty((MAX_LEVELS, 2)))


@routine
def bound_scores(boxes: Box, first: int, end: int, factors: Floats, bounds: Floats, on_shared: bool) -> None:
    """Bound the dot product of each scenario's factors and any direction in a box, perhaps on the shared terms'."""
    lower, upper, lower_before, upper_before = bounds[0], bounds[1], bounds[2], bounds[3]
    for s in range(len(lower)):
        lower[s], upper[s] = (bounds[4, s], bounds[5, s]) if on_shared else (0.0, 0.0)
    for side in range(first, end):
        factor, low, high = factors[boxes.factor[side]], boxes.low[side], boxes.high[side]
        if boxes.opens[side]:
            for s in range(len(lower)):
                a, b = low * factor[s], high * factor[s]
                lower_before[s], upper_before[s] = lower[s], upper[s]
                lower[s], upper[s] = lower[s] + lesser(a, b), upper[s] + greater(a, b)
        else:
            for s in range(len(lower)):
                a, b = low * factor[s], high * factor[s]
                least, most = lower_before[s] + lesser(a, b), upper_before[s] + greater(a, b)
                lower[s], upper[s] = lesser(least, lower[s]), greater(most, upper[s])


@routine
def sort_into_levels(levels: Levels, count: int, smallest: float, largest: float, normal: bool) -> None:
    """Make `count` levels from the bounds. `smallest` and `largest` are the sizes of the family's end bands."""
    bounds, level, order, first, extremes = levels
    lower, upper = bounds[0], bounds[1]
    # A sample's range is enough: what lies outside joins the first or the last level.
    least = most = upper[0]
    for s in range(0, len(upper), 1 + len(upper) // _RANGE_SAMPLE):
        least, most = lesser(least, upper[s]), greater(most, upper[s])
    if normal:
        least, most = greater(least, _LOW_SCORE - largest), lesser(most, _HIGH_SCORE - smallest)
    last = count - 1.0
    scale = (last if normal else last * last) / greater(most - least, 1e-9)
    for s in range(len(upper)):
        place = greater((upper[s] - least) * scale, 0.0)
        level[s] = np.int32(lesser(place + 0.5 if normal else math.sqrt(place), last))

    ends = first[1:]
    for index in range(count):
        ends[index], extremes[index, 0], extremes[index, 1] = 0, np.inf, -np.inf
    for s in range(len(level)):
        own = level[s]
        ends[own] += 1
        extremes[own, 0], extremes[own, 1] = lesser(lower[s], extremes[own, 0]), greater(upper[s], extremes[own, 1])
    first[0] = before = 0
    for index in range(count):  # `ends` holds each level's start until its scenarios are placed.
        if ends[index] == 0:
            extremes[index, 0] = extremes[index, 1] = 0.0
        ends[index], before = before, before + ends[index]
    for s in range(len(level)):
        place = ends[level[s]]
        order[np.uint64(place)], ends[level[s]] = s, place + 1

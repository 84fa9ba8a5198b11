"""Turns candidates into defaults.

A name's *score* is the product of its vector and the scenario's factors. Its chance of default is the normal
distribution function of that score, or the score itself. A *candidate* is a name and a scenario whose uniform number
may lie under that chance. Only the number's leading bits are drawn, and more follow in the rare case that they matter.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from npi_dist.kernels.jit import Floats, Words, inline, routine
from npi_dist.kernels.normal import CDF_TABLE, normal_cdf, table_row
from npi_dist.kernels.random_bits import GRAIN, next_word, uniform

Indices = NDArray[np.uint32]

CHUNK = 2 * GRAIN  # candidates that are thinned at once


class Link(NamedTuple):
    """How a score becomes a chance."""

    normal: bool
    poisson: bool  # the score is the rate of any number of defaults


class Candidates(NamedTuple):
    name: Indices
    slot: Indices  # the scenario's row in the factors
    coin: Floats  # the uniform number lies between this
    grain: Floats  # and this much more


class Defaults(NamedTuple):
    name: Indices  # within its group
    scenario: Indices
    score: Floats


@routine
def new_candidates(room: int) -> Candidates:
    return Candidates(np.empty(room, np.uint32), np.empty(room, np.uint32), np.empty(room), np.empty(room))


@inline
def boosted(chance: float, boost: float, poisson: bool) -> float:
    """With an independent second cause of default."""
    return chance + boost if poisson else chance + boost * (1 - chance)


@routine
def _score(vectors: Floats, factors: Floats, names: Indices, slots: Indices, scores: Floats) -> None:
    """The width is even. Each loop does little, so that all that it needs stays in registers."""
    width, left, right = np.uint64(vectors.shape[1]), vectors.reshape(-1), factors.reshape(-1)
    one, two, three, four = np.uint64(1), np.uint64(2), np.uint64(3), np.uint64(4)
    if width == two:
        for i in range(len(scores)):
            a, b = names[i] * two, slots[i] * two
            scores[i] = left[a] * right[b] + left[a + one] * right[b + one]
        return
    for i in range(len(scores)):
        scores[i] = 0
    for column in range(np.uint64(0), width - three, four):
        for i in range(len(scores)):
            a, b = names[i] * width + column, slots[i] * width + column
            even = left[a] * right[b] + left[a + two] * right[b + two]
            scores[i] += even + (left[a + one] * right[b + one] + left[a + three] * right[b + three])
    if width % four:
        for i in range(len(scores)):
            a, b = names[i] * width + (width - two), slots[i] * width + (width - two)
            scores[i] += left[a] * right[b] + left[a + one] * right[b + one]


@routine
def thin(
    stream: Words,
    candidates: Candidates,
    count: int,
    law: tuple[Floats, Floats, Indices, Link],
    boost: Floats,
    out: Defaults,
    found: int,
) -> int:
    """Append the defaults to the `found` in `out`, and return their number, or -1 if there may be no room.

    `law` holds the vectors, the factors as (slot, column), each slot's scenario, and the link. `boost` is each name's
    chance of a second cause of default, or empty.
    """
    if found < 0 or found + count > len(out.name):
        return -1
    (vectors, factors, scenarios, link), (names, slots, coins, grains) = law, candidates
    scores = out.score[found : found + count]
    _score(vectors, factors, names, slots, scores)

    if len(boost):  # the second cause takes the lowest numbers, and the rest are stretched to start at 0
        for i in range(count):
            stretch = 1.0 if link.poisson else 1 / (1 - boost[names[i]])
            coins[i], grains[i] = (coins[i] - boost[names[i]]) * stretch, grains[i] * stretch
    verdicts = np.empty(count + 8, np.uint8)  # 0 for no, 2 for yes, and 1 if the table and the leading bits cannot tell
    if link.normal:
        rows = np.empty(count, np.uint32)
        for i in range(count):
            rows[i] = table_row(scores[i])
        for i in range(count):
            verdicts[i] = (coins[i] < CDF_TABLE[rows[i], 1]) + (coins[i] + grains[i] <= CDF_TABLE[rows[i], 0])
    else:
        for i in range(count):
            verdicts[i] = (coins[i] < scores[i]) + (coins[i] + grains[i] <= scores[i])

    for i in range(count, count + 8):
        verdicts[i] = 0
    eights = verdicts[: (count + 7) // 8 * 8].view(np.uint64)
    for eight in range(len(eights)):
        if eights[eight] & np.uint64(0x0101010101010101):
            for i in range(8 * eight, 8 * eight + 8):
                if verdicts[i] == 1:
                    chance = normal_cdf(scores[i]) if link.normal else scores[i]
                    verdicts[i] = 2 * (coins[i] + grains[i] * uniform(next_word(stream)) < chance)

    kept, names_out, scenarios_out = np.uint64(0), out.name[found:], out.scenario[found:]
    for i in range(count):
        names_out[kept], scenarios_out[kept], scores[kept] = names[i], scenarios[slots[i]], scores[i]
        kept += np.uint64(verdicts[i]) >> np.uint64(1)
    return found + np.int64(kept)  # type: ignore[return-value]

"""These kernels sum the terms of the contributions to the expected shortfall, with what their errors need.

A *pair* is an obligor in a scenario. A scenario's pairs lie together, and start from the obligor of the first rank.
"""

from typing import NamedTuple

import numpy as np

from npi_dist.arrays import Floats, Integers
from npi_dist.kernels.callees import inline
from npi_dist.kernels.jit import kernel
from npi_dist.kernels.normal import normal_cdf
from npi_dist.kernels.thinning import Indices

_LANES = 16  # A sum is kept in so many parts, so that it is vectorised in a fixed order.


class Pairs(NamedTuple):
    first: Integers  # (scenario + 1,)
    reaching: Integers  # (scenario, level): no later pair of the scenario can be in that level's wider tail.
    weight: Floats  # (pair,): the scenario's weight times the obligor's chance of default
    loss: Floats  # (pair,): what the obligor would lose in default
    total: Floats  # (pair,): the scenario's total loss, were it to default


@inline
def tail_share(total: float, low: float, high: float, part: float) -> float:
    return 1.0 if total > high else part if total >= low else 0.0


@kernel
def scale_by_normal_cdf(scores: Floats, weights: Floats) -> None:
    for i in range(len(scores)):
        weights[i] *= normal_cdf(scores[i])


@kernel
def add_obligor_terms(pairs: Pairs, in_tail: Floats, totals: Floats, cuts: Floats, sums: Floats, gaps: Floats) -> None:
    """Add to `sums`, (level, 5, rank), in the order of `tally.contributions.ObligorSums`.

    `in_tail`, (scenario, level), is each scenario's weight in each tail, and `totals` its loss. `cuts` is (3, level)
    for the levels and then for their wider tails. `gaps` gets the terms' sum less the weighted loss in the tail.
    """
    levels, terms, lanes = in_tail.shape[1], np.empty(sums.shape[2] + _LANES), np.empty(_LANES)
    for scenario in range(len(totals)):
        first = pairs.first[scenario]
        weight, loss, total = pairs.weight[first:], pairs.loss[first:], pairs.total[first:]
        for level in range(levels):
            count = min(pairs.reaching[scenario, level], pairs.first[scenario + 1] - first)
            low, high, part = cuts[0, level], cuts[1, level], cuts[2, level]
            wide_low, wide_high, wide_part = cuts[0, levels + level], cuts[1, levels + level], cuts[2, levels + level]
            own, squares, with_tail, with_gap, wider = (
                sums[level, 0],
                sums[level, 1],
                sums[level, 2],
                sums[level, 3],
                sums[level, 4],
            )
            for i in range(count):
                amount = weight[i] * loss[i]
                terms[i] = amount * tail_share(total[i], low, high, part)
                wider[i] += amount * tail_share(total[i], wide_low, wide_high, wide_part)
            for lane in range(_LANES):
                terms[count + lane] = lanes[lane] = 0.0
            for start in range(0, count, _LANES):
                for lane in range(_LANES):
                    lanes[lane] += terms[np.uint64(start + lane)]
            tail_weight = in_tail[scenario, level]
            gap = -tail_weight * totals[scenario]
            for lane in range(_LANES):
                gap += lanes[lane]
            gaps[scenario, level] = gap
            for i in range(count):
                own[i] += terms[i]
                squares[i] += terms[i] * terms[i]
            for i in range(count):
                with_tail[i] += terms[i] * tail_weight
                with_gap[i] += terms[i] * gap


@kernel
def add_facility_terms(
    pairs: Pairs, facilities: Indices, owners: Integers, losses: Floats, cuts: Floats, sums: Floats
) -> None:
    """Add the terms of facilities' `losses`, each a part of its owner pair's, to `sums`, (facility, level)."""
    for i in range(len(losses)):
        amount, total = pairs.weight[owners[i]] * losses[i], pairs.total[owners[i]]
        for level in range(sums.shape[1]):
            sums[facilities[i], level] += amount * tail_share(total, cuts[0, level], cuts[1, level], cuts[2, level])

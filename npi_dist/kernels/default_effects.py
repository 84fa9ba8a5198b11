"""What follows from a list of defaults: their periods, the losses, and the scenarios' likelihoods."""

import math

import numpy as np

from npi_dist.kernels.jit import Floats, Words, kernel
from npi_dist.kernels.normal import normal_cdf, normal_quantiles
from npi_dist.kernels.random_bits import fill, uniform
from npi_dist.kernels.thinning import CHUNK, Defaults, Indices, Link

_HUGE = 1e100  # no product of two numbers up to this overflows


@kernel
def default_periods(
    stream: Words, defaults: Defaults, timing: tuple[Floats, Indices, Floats], mixing: Floats, out: Indices
) -> None:
    """Draw each default's own normal, given that it lies under the score, and find the first period that it reaches.

    `timing` is a table, (row, period), of each threshold less the last; and each name's row and own deviation.
    `mixing` multiplies the thresholds in each scenario.
    """
    gaps, rows, deviation = timing
    words, chances, normals = np.empty(CHUNK, np.uint64), np.empty(CHUNK), np.empty(CHUNK)
    for start in range(0, len(out), CHUNK):
        count = min(CHUNK, len(out) - start)
        names, scenarios, scores = defaults.name[start:], defaults.scenario[start:], defaults.score[start:]
        periods = out[start:]
        fill(stream, words, count)
        for i in range(count):
            chances[i] = uniform(words[i]) * normal_cdf(scores[i])
        normal_quantiles(chances, normals, count)
        for i in range(count):
            gap, row = min(normals[i] - scores[i], 0.0) * deviation[names[i]] / mixing[scenarios[i]], rows[names[i]]
            period, left = np.uint64(0), np.uint64(gaps.shape[1])
            while left > 1:
                half = left >> np.uint64(1)
                period += half * np.uint64(gaps[row, period + half - np.uint64(1)] < gap)
                left -= half
            periods[i] = period


@kernel
def add_losses(
    defaults: Defaults,
    amounts: Floats,
    lgd: Floats | None,
    rows: Indices | None,
    periods: Indices | None,
    losses: Floats,
    start: int,
) -> None:
    """Add to `losses`, (pool and period, scenario), from the column `start`. `lgd` scales each default's amount."""
    names, scenarios = defaults.name, defaults.scenario
    flat, width = losses.reshape(-1)[start:], np.uint64(losses.shape[1])
    for i in range(len(names)):
        row, amount = np.uint64(0), amounts[names[i]]
        if rows is not None:
            row += rows[names[i]]
        if periods is not None:
            row += periods[i]
        if lgd is not None:
            amount *= lgd[i]
        flat[row * width + scenarios[i]] += amount


@kernel
def add_log_ratios(defaults: Defaults, odds: Floats, link: Link, log_ratios: Floats) -> None:
    """What the defaults add to each scenario's log likelihood under each boost, against that without one.

    `odds` is (name, boost), and `log_ratios` is (scenario, boost).
    """
    product = np.ones_like(log_ratios)
    for i in range(len(defaults.name)):
        name, scenario, score = defaults.name[i], defaults.scenario[i], defaults.score[i]
        per_chance = 1 / max(
            normal_cdf(score) if link.normal else score if link.poisson else min(score, 1.0), 1 / _HUGE
        )
        for boost in range(odds.shape[1]):
            product[scenario, boost] *= 1 + odds[name, boost] * per_chance
            if product[scenario, boost] > _HUGE:
                log_ratios[scenario, boost] += math.log(product[scenario, boost])
                product[scenario, boost] = 1
    for scenario in range(len(product)):
        for boost in range(odds.shape[1]):
            if product[scenario, boost] != 1:
                log_ratios[scenario, boost] += math.log(product[scenario, boost])


@kernel
def add_tail_losses(defaults: Defaults, amounts: Floats, lgd: Floats | None, shares: Floats, out: Floats) -> None:
    """Add each default's loss, times its scenario's share of each level's tail, to `out`, (name, level)."""
    counts = shares.sum(axis=1) > 0
    for i in range(len(defaults.name)):
        name, scenario = defaults.name[i], defaults.scenario[i]
        if counts[scenario]:
            amount = amounts[name] * (1.0 if lgd is None else lgd[i])
            for level in range(shares.shape[1]):
                out[name, level] += amount * shares[scenario, level]

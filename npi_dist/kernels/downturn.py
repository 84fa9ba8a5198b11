"""These kernels give Frye and Jacobs's LGD: its mean given the factors, and its mean over them."""

import math
from typing import NamedTuple

import numpy as np

from npi_dist.arrays import Floats, Singles, Words
from npi_dist.kernels.beta import draw_betas, fill_beta_table
from npi_dist.kernels.callees import inline
from npi_dist.kernels.instructions import multiply_add
from npi_dist.kernels.jit import kernel
from npi_dist.kernels.normal import normal_cdf
from npi_dist.kernels.singles import single_normal_cdfs
from npi_dist.kernels.thinning import Defaults, Indices

_LGDS_AT_ONCE, _BETAS_AT_ONCE = (
    1024,
    8192,
)  # Their scores stay in the first-level cache, and their shapes in the second.
_LEAST_CHANCE = 1e-300
_REACH = 6.5  # Less than 1e-10 of a normal lies beyond this.
_STEP = 0.7  # Trapezoids of so many deviations err by about 1e-8.


class Terms(NamedTuple):
    """These give each facility's scores. The factors' part is a sum of terms, to which a threshold is added."""

    factor: Indices  # (term, facility), with at least one term
    value: Floats  # (term, facility)
    limits: Floats  # (facility, 2): the thresholds of PD·lgd and of the PD, in the units of a score


@kernel
def conditional_lgds(defaults: Defaults, terms: Terms, factors: Floats, mixing: int, out: Floats) -> None:
    """Write each default's mean LGD to `out`. The `factors` are (factor, scenario), and `mixing` names one."""
    scores, chances = np.empty(2 * _LGDS_AT_ONCE, np.float32), np.empty(2 * _LGDS_AT_ONCE, np.float32)
    flat, width, scales, limits = factors.reshape(-1), np.uint64(factors.shape[1]), factors[mixing], terms.limits
    for start in range(0, len(out), _LGDS_AT_ONCE):
        part, facility, scenario = (
            out[start : start + _LGDS_AT_ONCE],
            defaults.obligor[start:],
            defaults.scenario[start:],
        )
        for term in range(len(terms.factor)):
            factor, value = terms.factor[term], terms.value[term]
            for i in range(len(part)):
                added = value[facility[i]] * flat[factor[facility[i]] * width + scenario[i]]
                part[i] = part[i] + added if term else added
        of_loss, of_default = scores[: len(part)], scores[len(part) : 2 * len(part)]
        for i in range(len(part)):
            scale = scales[scenario[i]] if mixing else 1.0
            of_loss[i] = multiply_add(scale, limits[facility[i], 0], part[i])
            of_default[i] = multiply_add(scale, limits[facility[i], 1], part[i])
        single_normal_cdfs(scores[: 2 * len(part)], chances)
        of_loss, of_default = chances[: len(part)], chances[len(part) :]
        for i in range(len(part)):
            part[i] = min(of_loss[i] / of_default[i], np.float32(1))


@kernel
def draw_around(stream: Words, facilities: Indices, sizes: Singles, means: Floats) -> None:
    """Replace each mean by a beta variable that has it. `sizes`, (facility,), holds the sums of the two shapes."""
    table, own = np.empty((_BETAS_AT_ONCE, 4), np.float32), np.empty(_BETAS_AT_ONCE, np.float32)
    rows = np.arange(_BETAS_AT_ONCE).astype(np.uint32)
    for start in range(0, len(means), _BETAS_AT_ONCE):
        part, which = means[start : start + _BETAS_AT_ONCE], facilities[start:]
        for i in range(len(part)):
            own[i] = sizes[which[i]]
        fill_beta_table(part, own, table)
        draw_betas(stream, table, rows[: len(part)], part)


@inline
def _share(part: float, whole: float) -> float:
    return min(normal_cdf(part) / max(normal_cdf(whole), _LEAST_CHANCE), 1.0)


@inline
def _shortfall(low: float, high: float, whole: float, slope: float) -> float:
    """Return the mean of Φ(low + s)·(1 − Φ(high + s) / Φ(whole + s)), where s is `slope` times a standard normal.

    The integrand vanishes at both ends within a few units of s, so a few dozen trapezoids serve any slope.
    """
    if slope == 0:
        return normal_cdf(low) * (1 - _share(high, whole))
    peak, step = max(-slope * low, 0.0) / (1 + slope**2), _STEP / math.sqrt(1 + slope**2)
    first = max(peak - _REACH, (min(low + slope * peak, 0.0) - _REACH - low) / slope)
    last, found = min(peak + _REACH + 1, (_REACH - high) / slope), 0.0
    for node in range(math.ceil((last - first) / step) + 1 if last > first and peak < 4 * _REACH else 0):
        z = first + node * step
        found += math.exp(-z * z / 2) * normal_cdf(low + slope * z) * (1 - _share(high + slope * z, whole + slope * z))
    return found * step / math.sqrt(2 * math.pi)


@kernel
def mean_loss_rates(
    limits: Floats, by_period: Floats, shift: Floats, slope: Floats, mixings: tuple[Floats, Floats], out: Floats
) -> None:
    """Add the mean share of each row's exposure that is lost by each period's end to `out`, (row, period).

    With F the chance of default given the factors, that is the mean of F(PD·lgd)·F(the period's PD) / F(PD). It is the
    mean of the lesser F in the numerator, which has a closed form, less a shortfall. `by_period` holds the periods'
    thresholds, and like `limits`, `shift` and `slope` it is in the units of a score.
    """
    for row in range(len(out)):
        for period in range(out.shape[1]):
            low, high = min(limits[row, 0], by_period[row, period]), max(limits[row, 0], by_period[row, period])
            for node in range(len(mixings[0])):
                scale, weight = mixings[0][node], mixings[1][node]
                lesser = shift[row] + scale * low
                mean = normal_cdf(lesser / math.sqrt(1 + slope[row] ** 2))
                # A node that adds next to nothing needs no correction.
                if high < limits[row, 1] and weight * mean > 1e-11 * out[row, period]:
                    mean -= _shortfall(
                        lesser, shift[row] + scale * high, shift[row] + scale * limits[row, 1], slope[row]
                    )
                out[row, period] += weight * max(mean, 0.0)

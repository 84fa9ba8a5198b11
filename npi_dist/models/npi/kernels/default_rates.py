"""These kernels tally a consortium's default rate in every period, from the paths of its insurers' defaults.

The rate is a step function of time, so a path records only its steps, and running totals over the periods give the
distributions.
"""

from typing import NamedTuple

import numpy as np

from npi_dist.arrays import Floats, Integers, Words
from npi_dist.kernels.callees import inline, routine
from npi_dist.kernels.instructions import greater, lesser, scratch_rows
from npi_dist.kernels.jit import kernel
from npi_dist.kernels.lanes import LANES, filled, load, plus, store, times
from npi_dist.models.npi.kernels.insurer_defaults import Int32s, Paths
from npi_dist.models.npi.kernels.intervals import IntervalTable, locate

STRESSES = 6  # There is one for each rating from B to AAA.
_HALF = np.uint64(32)  # A default's key holds its period in the high half, and its insurer in the low one.


class Consortium(NamedTuple):
    """A consortium is one deal's insurers under one case."""

    share: Floats  # (insurer,)
    curve: Integers  # (insurer,): a row of the table of default periods
    bins: IntervalTable  # The default rate is counted in these, and the first holds 0 alone.
    outcomes: Floats  # (bin,): each bin's only rate, or empty if a bin can hold several
    loss_per_step: Floats  # This is the expected loss's response to a step in the rate and in its square: `in_lanes`.


def in_lanes(by_stress: Floats) -> Floats:
    """Lay out an array, (period, 2, stress), with a lane for each stress and a last period of no loss."""
    return np.pad(by_stress, ((0, 1), (0, 0), (0, LANES - STRESSES))).reshape(-1)


@inline
def _add_powers(sums: Floats, row: int | np.uint64, x: float, weight: float) -> None:
    square = x * x
    sums[row, 0] += weight * x
    sums[row, 1] += weight * square
    sums[row, 2] += weight * square * x
    sums[row, 3] += weight * square * square


@routine
def _record_steps(
    paths: Paths,
    default_period: Int32s,
    consortium: Consortium,
    steps: Floats,
    rate_powers: Floats,
    loss_powers: Floats,
    keys: Words,
) -> None:
    """Add each path's steps to `steps`, (period, bin, 2), and to the sums of powers, (period, 4) and (stress, 4).

    `steps` has one more period, for defaults that come too late. A path's defaults are first sorted by period, in
    `keys`. Where each bin has one rate, only the weights' steps are recorded, since the rates' sums follow from them.
    """
    periods, response = np.uint64(len(steps) - 1), consortium.loss_per_step
    by_power, is_binned = scratch_rows(4, LANES, np.float64), len(consortium.outcomes) == 0
    for power in range(4):
        store(by_power[power], 0, filled(0.0))
    for path in range(len(paths.weight)):
        first = np.uint64(paths.start[path])
        count = np.uint64(paths.start[path + 1]) - first
        for step in range(count):
            insurer, interval = np.uint32(paths.insurer[first + step]), np.uint32(paths.interval[first + step])
            key = np.uint64(default_period[np.uint64(consortium.curve[insurer]), interval]) << _HALF | insurer
            # Comparing with all the earlier ones avoids a branch that cannot be predicted.
            for place in range(step):
                keys[place], key = lesser(keys[place], key), greater(keys[place], key)
            keys[step] = key

        weight, rate, bin_, lost = paths.weight[path], 0.0, np.uint64(0), filled(0.0)
        for step in range(count):
            period, new_rate = keys[step] >> _HALF, lesser(rate + consortium.share[np.uint32(keys[step])], 1.0)
            new_bin = np.uint64(locate(consortium.bins, new_rate))
            steps[period, bin_, 0] -= weight
            steps[period, new_bin, 0] += weight
            if is_binned and period < periods:
                steps[period, bin_, 1] -= weight * rate
                steps[period, new_bin, 1] += weight * new_rate
                _add_powers(rate_powers, period, rate, -weight)
                _add_powers(rate_powers, period, new_rate, weight)
            row = period * np.uint64(2 * LANES)
            of_rise = times(load(response, row), new_rate - rate)
            of_square = times(load(response, row + np.uint64(LANES)), new_rate * new_rate - rate * rate)
            rate, bin_, lost = new_rate, new_bin, plus(lost, plus(of_rise, of_square))
        weighted = times(lost, weight)
        for power in range(4):
            store(by_power[power], 0, plus(load(by_power[power], 0), weighted))
            weighted = times(weighted, lost)
    for stress in range(STRESSES):
        for power in range(4):
            loss_powers[stress, power] = by_power[power, stress]


@kernel
def tally_default_rates(
    paths: Paths, scenarios: int, default_period: Int32s, consortium: Consortium, sums: Floats, sizes: Integers
) -> tuple[Floats, Floats]:
    """Return the histograms of all periods, end to end, as values and weights.

    `default_period[curve, interval]` is the period of a default, or the number of periods for none. `sizes` gets each
    histogram's length. `sums`, all zero, gets the sums of the first four powers: a row for each period's rate, then a
    row for each stress's linearised expected loss.
    """
    periods, bins = len(sizes), len(consortium.bins.edges)
    steps = np.zeros((periods + 1, bins, 2))  # It holds the change in each bin's weight and weighted sum.
    steps[0, 0, 0] = scenarios
    keys = np.empty(len(consortium.share), np.uint64)
    _record_steps(paths, default_period, consortium, steps, sums[:periods], sums[periods:], keys)

    values, weights = np.empty(periods * bins), np.empty(periods * bins)
    weight, total = np.zeros(bins), np.zeros(bins)
    written = 0
    for period in range(periods):
        begin = written
        for bin_ in range(bins):
            weight[bin_] += steps[period, bin_, 0]
            total[bin_] += steps[period, bin_, 1]
            if weight[bin_] > 0:
                mean = lesser(total[bin_] / weight[bin_], 1.0)
                values[written] = consortium.outcomes[bin_] if len(consortium.outcomes) else mean
                weights[written] = weight[bin_]
                written += 1
            else:
                total[bin_] = 0.0
        sizes[period] = written - begin
        if len(consortium.outcomes):
            for entry in range(begin, written):
                _add_powers(sums, np.uint64(period), values[entry], weights[entry])
        elif period > 0:
            for power in range(4):
                sums[period, power] += sums[period - 1, power]
    return values[:written], weights[:written]

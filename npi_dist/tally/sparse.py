"""Tallies of losses that are 0 in most scenarios, made from the others alone."""

from collections.abc import Sequence

import numpy as np

from npi_dist.kernels.histogram import jump_histograms
from npi_dist.kernels.jit import Floats, Integers
from npi_dist.tally.binning import Binning
from npi_dist.tally.tally import MOMENTS, Merger, Tally


def tally_with_zeros(sample: Floats, scenarios: int, binning: Binning) -> Tally:
    """One series, which is 0 in all the scenarios that `sample` leaves out."""
    parts = [Tally.of_sample(sample, binning)] if len(sample) else []
    if zeros := scenarios - len(sample):
        moments = np.array([[zeros, 0.0, 0, 0, 0]])
        parts.append(Tally(zeros, moments, np.ones(1, np.int64), np.zeros(1), moments[:, 0].copy(), np.zeros(1, bool)))
    return Merger([binning])(parts)


def tally_of_jumps(period: Integers, size: Floats, scenarios: int, binnings: Sequence[Binning]) -> Tally:
    """A series a period, of a loss that jumps once from 0 to a positive `size`, in `period`, or else never."""
    periods = len(binnings)
    sizes, which = np.unique(size, return_inverse=True)
    pairs, counts = np.unique(which * periods + period, return_counts=True)
    moments, pooled = np.empty((periods, len(MOMENTS))), np.zeros(periods, bool)
    jumps = sizes[pairs // periods], pairs % periods, counts.astype(np.float64)
    room = sum(min(len(sizes) + 1, each.most_entries(sizes.max(initial=0))) for each in binnings) + len(sizes) + 1
    lengths, values, weights = jump_histograms(jumps, scenarios, Merger(binnings).binning, room, moments, pooled)
    return Tally(scenarios, moments, lengths, values.copy(), weights.copy(), pooled)


def tally_of_part(part: Floats, whole: Floats, scenarios: int, binning: Binning) -> Tally:
    """The moments of one part of a loss, and a histogram of the whole loss whose weights are the part's."""
    values, which = np.unique(whole, return_inverse=True)
    weights = np.bincount(which, part, len(values)).astype(np.float64)
    moments = tally_with_zeros(part, scenarios, binning).moments
    return Merger([binning]).pool(
        Tally(scenarios, moments, np.array([len(values)]), values, weights, np.zeros(1, bool))
    )


def shortfall_parts(
    parts: Tally, binning: Binning | None, levels: Floats, quantile: Floats, shortfall: Floats
) -> Floats:
    """Each part's mean in the whole's tail, (part, level), from their `tally_of_part`. They sum to the shortfall.

    Only some of the scenarios at the quantile are in the tail, and the parts share these as they share all of them.
    With a `binning`, the whole was pooled, and "at the quantile" means in its bin.
    """
    keys, cuts = (binning.bounds(each)[1] if binning else each for each in (parts.values, quantile))
    owner, count = np.repeat(np.arange(len(parts.sizes)), parts.sizes), len(parts.sizes)
    found = np.empty((count, len(levels)))
    for column, (level, cut) in enumerate(zip(levels, cuts, strict=True)):
        beyond, at = (np.bincount(owner[mask], parts.weights[mask], count) for mask in (keys > cut, keys == cut))
        found[:, column] = beyond / (parts.scenarios * (1 - level))
        if at.any():
            found[:, column] += max(shortfall[column] - found[:, column].sum(), 0) * at / at.sum()
    return found

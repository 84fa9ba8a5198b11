"""One segment's loss: how it is drawn, and how large it can be."""

import math
from dataclasses import dataclass

import numpy as np

from npi_dist.kernels.binomial import count_defaults, split_counts
from npi_dist.kernels.jit import Floats, Integers, Words
from npi_dist.kernels.lognormal import add_lognormal_sums
from npi_dist.models.creditriskplus.job import Segment, factor_weight

_FARTHEST_NORMAL = 7.6  # that the lognormal kernel can draw


@dataclass(frozen=True)
class Severity:
    """With probability `chance`, a default loses median·exp(sigma·N). A gain has a negative median."""

    chance: float
    median: float
    sigma: float


class Scratch:
    """Arrays over a batch's scenarios, which the segments use in turn."""

    def __init__(self, scenarios: int) -> None:
        self.rate, self.loss = np.empty(scenarios), np.empty(scenarios)
        self.defaults, self.losses = np.empty(scenarios, np.int64), np.empty(scenarios, np.int64)


class SegmentLaw:
    def __init__(self, segment: Segment, factor_variance: float) -> None:
        self.contracts, self.pd = segment.contracts, segment.pd
        self.weight = factor_weight(segment, factor_variance)
        self.severities = [severity for severity in _severities(segment) if severity.chance > 0]

    @property
    def amounts_drawn(self) -> float:
        """In an average scenario."""
        return self.contracts * self.pd * sum(side.chance for side in self.severities if side.sigma > 0)

    @property
    def largest_size(self) -> float:
        return self.contracts * max(abs(s.median) * math.exp(_FARTHEST_NORMAL * s.sigma) for s in self.severities)

    @property
    def modest_variance(self) -> float:
        """A variance that any fair sample will show: it leaves out the factor and the severities' tails."""
        mean = self.pd * sum(side.chance * side.median for side in self.severities)
        square = self.pd * sum(side.chance * side.median**2 * (1 + min(side.sigma, 1) ** 2) for side in self.severities)
        return self.contracts * max(0.0, square - mean**2)

    def draw(self, rng: np.random.Generator, stream: Words, factor: Floats, scratch: Scratch) -> Floats:
        """The loss in each scenario, given its factor: equations 2, 3 and 8. The result lies in `scratch`."""
        rate = np.multiply(factor, self.pd * self.weight, out=scratch.rate)
        rate += self.pd * (1 - self.weight)
        count_defaults(rng, stream, self.contracts, np.minimum(rate, 1, out=rate), scratch.defaults)
        counts: list[Integers] = [scratch.defaults]
        if len(self.severities) == 2:
            split_counts(rng, stream, scratch.defaults, self.severities[0].chance, scratch.losses)
            counts = [scratch.losses, np.subtract(scratch.defaults, scratch.losses, out=scratch.defaults)]
        scratch.loss.fill(0)
        for side, count in zip(self.severities, counts, strict=True):
            if side.sigma > 0:
                add_lognormal_sums(stream, count, side.median, side.sigma, scratch.loss)
            else:
                scratch.loss += np.multiply(count, side.median, out=scratch.rate)
        return scratch.loss


def _severities(segment: Segment) -> list[Severity]:
    if segment.lgd is not None:
        return [Severity(1, segment.lgd * segment.exposure / max(segment.contracts, 1), 0)]
    chance = segment.loss_probability or 0.0
    return [
        Severity(chance, math.exp(segment.loss_mu or 0), segment.loss_sigma or 0.0),
        Severity(1 - chance, -math.exp(segment.gain_mu or 0), segment.gain_sigma or 0.0),
    ]

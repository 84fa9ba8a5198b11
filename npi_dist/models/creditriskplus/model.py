"""Simulates a year's losses, segment by segment, and tallies each and their total."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from npi_dist.kernels.jit import Floats
from npi_dist.kernels.random_bits import new_stream
from npi_dist.models.creditriskplus.job import CreditRiskPlusJob
from npi_dist.models.creditriskplus.segment_law import Scratch, SegmentLaw
from npi_dist.models.model import Measure, Model
from npi_dist.models.variables import MONEY, coordinates, distribution, thin_tail_warning, variable
from npi_dist.tally.binning import MOST_FINE_SERIES, Binning
from npi_dist.tally.tally import Tally, batches

_BATCH = 250_000  # scenarios that share a set of binomial tables
_STEADY = 1e-30  # a factor with less variance is 1 to double precision


class SegmentModel(Model):
    job: CreditRiskPlusJob

    def __init__(self, job: CreditRiskPlusJob) -> None:
        self.job = job
        self._laws = [SegmentLaw(segment, job.factor_variance) for segment in job.segments]
        self.coords = coordinates(pool=["total", *(segment.name for segment in job.segments)], period=[1], years=[1.0])

        pools = [self._laws, *([law] for law in self._laws)]
        self._largest = [sum(law.largest_size for law in pool) for pool in pools]
        self._binnings = [
            Binning.choose(
                fine=pool is self._laws or len(pools) <= MOST_FINE_SERIES,
                near_zero=max(math.sqrt(sum(law.modest_variance for law in pool)) / 2, largest * 2.0**-100) or 1.0,
            )
            for pool, largest in zip(pools, self._largest, strict=True)
        ]
        self.measures = [Measure("loss", "cumulative loss", MONEY, {"pool": len(pools), "period": 1}, self._binnings)]

    def seconds_per_scenario(self) -> float:
        factors = len(self._laws) if self.job.factors == "independent" else 1
        return 1e-9 * (80 * factors + sum(50 + 3 * law.amounts_drawn for law in self._laws))

    def most_entries(self, scenarios: int) -> int:
        pools = zip(self._binnings, self._largest, strict=True)
        return sum(min(scenarios, 2 * binning.most_entries(largest)) for binning, largest in pools)

    def simulate(self, rng: np.random.Generator, scenarios: int) -> Tally:
        return self.merge(self._simulate_batch(rng, size) for size in batches(scenarios, _BATCH))

    def replay(self, rng: np.random.Generator, scenarios: int) -> dict[str, Floats]:
        losses, start = np.empty((scenarios, len(self._binnings), 1)), 0
        for size in batches(scenarios, _BATCH):
            for pool, loss in self._losses(rng, size):
                losses[start : start + size, pool, 0] = loss
            start += size
        return {"loss": losses}

    def results(self, tally: Tally) -> tuple[xr.Dataset, list[str]]:
        exposures = [segment.exposure for segment in self.job.segments]
        variables = {
            "exposure": variable("exposure", ["pool"], [math.fsum(exposures), *exposures]),
            **distribution(self.measures[0], tally, self.job.levels, intervals=True),
        }
        results = xr.Dataset(variables, {**self.coords, **coordinates(level=self.job.levels)})
        return results, thin_tail_warning(tally.scenarios, self.job.levels)

    def _simulate_batch(self, rng: np.random.Generator, scenarios: int) -> Tally:
        tallies = {pool: Tally.of_sample(loss, self._binnings[pool]) for pool, loss in self._losses(rng, scenarios)}
        return Tally.side_by_side([tallies[pool] for pool in sorted(tallies)])

    def _losses(self, rng: np.random.Generator, scenarios: int) -> Iterator[tuple[int, Floats]]:
        """Each pool's number and its losses, which the next pool overwrites. The total comes last."""
        stream, scratch, total = new_stream(rng), Scratch(scenarios), np.zeros(scenarios)
        common = self._draw_factor(rng, scenarios) if self.job.factors == "common" else None
        for pool, law in enumerate(self._laws, 1):
            loss = law.draw(rng, stream, self._draw_factor(rng, scenarios) if common is None else common, scratch)
            total += loss
            yield pool, loss
        yield 0, total

    def _draw_factor(self, rng: np.random.Generator, scenarios: int) -> Floats:
        variance = self.job.factor_variance
        return rng.gamma(1 / variance, variance, scenarios) if variance > _STEADY else np.ones(scenarios)

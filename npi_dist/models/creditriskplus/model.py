"""Simulates each year's losses, segment by segment, and tallies each one's running sum and their total."""

import math
from collections.abc import Iterator

import numpy as np
import xarray as xr

from npi_dist.kernels.jit import Floats, Integers
from npi_dist.models.creditriskplus.capital import capital
from npi_dist.models.creditriskplus.job import CreditRiskPlusJob, successors
from npi_dist.models.creditriskplus.segment_law import Scratch, SegmentLaw, Streams
from npi_dist.models.model import Measure, Model
from npi_dist.models.variables import MONEY, coordinates, distribution, thin_tail_warning, variable
from npi_dist.tally.binning import MOST_FINE_SERIES, Binning
from npi_dist.tally.tally import Tally, batches

_BATCH = 250_000  # scenarios that share a set of binomial tables
_CARRIED = 2_000_000  # segment-scenarios whose survivors and losses are held from one year to the next
_STEADY = 1e-30  # a factor with less variance is 1 to double precision


class SegmentModel(Model):
    job: CreditRiskPlusJob

    def __init__(self, job: CreditRiskPlusJob) -> None:
        self.job = job
        self._laws = [SegmentLaw(segment, job.factor_variance, job.recoveries) for segment in job.segments]
        self._next = successors(job)
        self._batch = _BATCH if job.years == 1 else min(_BATCH, _CARRIED // len(self._laws))
        periods, pools = np.arange(1, job.years + 1), ["total", *(segment.name for segment in job.segments)]
        self.coords = coordinates(pool=pools, period=periods, years=periods.astype(float))

        self._most = self._contracts(np.ones(len(self._laws)))
        likely = self._contracts(np.array([1 - law.pd for law in self._laws]))
        self._largest = _by_series(self._most, [law.largest_amount for law in self._laws])
        variances = _by_series(likely, [law.modest_variance for law in self._laws])
        self._binnings = [
            Binning.choose(
                fine=series < job.years or len(variances) <= MOST_FINE_SERIES,
                near_zero=max(math.sqrt(variance) / 2, largest * 2.0**-100) or 1.0,
            )
            for series, (variance, largest) in enumerate(zip(variances, self._largest, strict=True))
        ]
        sizes = {"pool": len(pools), "period": job.years}
        self.measures = [Measure("loss", "cumulative loss", MONEY, sizes, self._binnings)]

    def seconds_per_scenario(self) -> float:
        segments, years = len(self._laws), self.job.years
        factors = segments if self.job.factors == "independent" else 1
        amounts = _by_series(self._most, [law.amounts_drawn for law in self._laws])[years - 1]
        return 1e-9 * (80 * factors * years + segments * (50 + 150 * (years - 1)) + 3 * amounts)

    def most_entries(self, scenarios: int) -> int:
        series = zip(self._binnings, self._largest, strict=True)
        return sum(min(scenarios, 2 * binning.most_entries(largest)) for binning, largest in series)

    def simulate(self, rng: np.random.Generator, scenarios: int) -> Tally:
        return self.merge(self._simulate_batch(rng, size) for size in batches(scenarios, self._batch))

    def replay(self, rng: np.random.Generator, scenarios: int) -> dict[str, Floats]:
        losses, start = np.empty((scenarios, len(self._binnings))), 0
        for size in batches(scenarios, self._batch):
            for series, loss in self._losses(rng, size):
                losses[start : start + size, series] = loss
            start += size
        return {"loss": losses.reshape(scenarios, *self.measures[0].shape)}

    def results(self, tally: Tally) -> tuple[xr.Dataset, list[str]]:
        exposures = [segment.exposure for segment in self.job.segments]
        variables = {
            "exposure": variable("exposure", ["pool"], [math.fsum(exposures), *exposures]),
            **distribution(self.measures[0], tally, self.job.levels, intervals=True),
            **capital(self.job, self._laws, self.measures[0], tally),
        }
        results = xr.Dataset(variables, {**self.coords, **coordinates(level=self.job.levels)})
        return results, thin_tail_warning(tally.scenarios, self.job.levels)

    def _contracts(self, survival: Floats) -> Floats:
        """(segment, year): those at each year's start, if that share of each segment survives a year."""
        contracts = np.zeros((len(self._laws), self.job.years))
        contracts[:, 0] = [segment.contracts for segment in self.job.segments]
        for year in range(1, self.job.years):
            for index, to in enumerate(self._next):
                if to is not None:
                    contracts[to, year] += contracts[index, year - 1] * survival[index]
        return contracts

    def _simulate_batch(self, rng: np.random.Generator, scenarios: int) -> Tally:
        tallies = {at: Tally.of_sample(loss, self._binnings[at]) for at, loss in self._losses(rng, scenarios)}
        return Tally.side_by_side([tallies[at] for at in sorted(tallies)])

    def _losses(self, rng: np.random.Generator, scenarios: int) -> Iterator[tuple[int, Floats]]:
        """Each series' number and its losses, which the next may overwrite. A default counts where it happens."""
        streams, scratch, total, years = Streams(rng), Scratch(scenarios), np.zeros(scenarios), self.job.years
        so_far = np.zeros((len(self._laws), scenarios if years > 1 else 0))
        contracts: list[int | Integers] = [segment.contracts for segment in self.job.segments]
        for year in range(years):
            common = self._draw_factor(streams.factor, scenarios) if self.job.factors == "common" else None
            survivors: list[int | Integers] = [0] * len(contracts)
            for index, (law, to) in enumerate(zip(self._laws, self._next, strict=True)):
                factor = self._draw_factor(streams.factor, scenarios) if common is None else common
                loss = law.draw(streams, contracts[index], factor, scratch)
                total += loss
                if year + 1 < years and to is not None and self._most[index, year]:
                    survivors[to] = survivors[to] + (contracts[index] - scratch.defaults)
                yield (index + 1) * years + year, np.add(so_far[index], loss, out=so_far[index]) if years > 1 else loss
            yield year, total
            contracts = survivors

    def _draw_factor(self, rng: np.random.Generator, scenarios: int) -> Floats:
        variance = self.job.factor_variance
        return rng.gamma(1 / variance, variance, scenarios) if variance > _STEADY else np.ones(scenarios)


def _by_series(contracts: Floats, each: list[float]) -> list[float]:
    """A figure for each contract of a segment, summed over its contracts and the years so far. The total is first."""
    sums = contracts.cumsum(axis=1) * np.array(each)[:, None]
    return list(map(float, np.vstack([sums.sum(axis=0), sums]).ravel()))

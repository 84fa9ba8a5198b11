"""Simulates the insurers' defaults once, and tallies every deal, case and period from them."""

import numpy as np
import xarray as xr

from npi_dist.kernels.copula import Paths, plan_candidates, sample_defaults
from npi_dist.kernels.default_rates import Consortium, tally_default_rates
from npi_dist.kernels.jit import Floats
from npi_dist.kernels.ruler import Ruler, new_ruler
from npi_dist.models.model import Measure, Model
from npi_dist.models.npi.deals import RATINGS
from npi_dist.models.npi.job import NpiJob, cases
from npi_dist.models.npi.linearisation import loss_per_step, thresholds_of
from npi_dist.models.npi.outcomes import GRID, midpoints, possible_rates
from npi_dist.models.npi.results import npi_results
from npi_dist.models.npi.structure import structure_of
from npi_dist.models.variables import FRACTION, coordinates
from npi_dist.tally.binning import MOST_FINE_SERIES, NO_HISTOGRAM, Binning
from npi_dist.tally.tally import Tally, batches

_ROOM_FOR_DEFAULTS = 2**24  # in a batch, were every insurer to default wherever one might


class NpiModel(Model):
    job: NpiJob

    def __init__(self, job: NpiJob) -> None:
        self.job = job
        self.structure = structure = structure_of(job)
        deals, case_count, _ = structure.curve.shape
        periods = len(structure.years)
        self.coords = coordinates(
            deal=[deal.name for deal in job.deals],
            case=cases(job),
            period=np.arange(1, periods + 1),
            years=structure.years,
            rating=RATINGS,
        )
        binning = Binning.choose(fine=deals * periods <= MOST_FINE_SERIES, near_zero=2.0**-12, grid=GRID)
        sizes = {"deal": deals, "case": case_count}
        self.measures = [
            Measure(
                "default_rate",
                "cumulative default rate",
                FRACTION,
                sizes | {"period": periods},
                [binning] * (deals * case_count * periods),
            ),
            Measure(
                "expected_loss_influence",
                "first-order effect of a scenario on the expected loss",
                FRACTION,
                sizes | {"rating": len(RATINGS)},
                [NO_HISTOGRAM] * (deals * case_count * len(RATINGS)),
                auxiliary=True,
            ),
        ]

        # One search among all the thresholds dates an insurer's default under every PD strength.
        thresholds = np.maximum.accumulate(thresholds_of(structure.cumulative_pd), axis=1)
        edges = np.unique(thresholds)
        rank = np.searchsorted(edges, thresholds)
        self._thresholds = new_ruler(edges, -7, 3)
        self._default_period = np.array([np.searchsorted(row, np.arange(len(edges) + 1)) for row in rank], np.int32)
        self._default_period[0] = periods
        self._last_interval = rank[structure.curve, -1].max(axis=(0, 1))
        self._candidates = plan_candidates(edges[self._last_interval], job.correlation)

        self._rates = [possible_rates(shares, binning.atoms) for shares in structure.share]
        response = loss_per_step(structure, job.correlation)
        self._consortia = []
        for deal, (shares, rates) in enumerate(zip(structure.share, self._rates, strict=True)):
            bins, outcomes = _rate_bins(shares, rates, binning), np.empty(0) if rates is None else rates
            self._consortia += [
                Consortium(shares, structure.curve[deal, case], bins, outcomes, response[deal, case])
                for case in range(case_count)
            ]

    def seconds_per_scenario(self) -> float:
        candidates, consortia = self._candidates, len(self._consortia)
        after_the_first = max(0.0, candidates.per_scenario - candidates.chance)
        return 1e-9 * (0.1 + 60 * candidates.per_scenario + after_the_first * (40 + 50 * consortia))

    def most_entries(self, scenarios: int) -> int:
        return len(self.structure.years) * sum(min(scenarios, len(each.bins.edges)) for each in self._consortia)

    def simulate(self, rng: np.random.Generator, scenarios: int) -> Tally:
        most = int(_ROOM_FOR_DEFAULTS / len(self._last_interval) / max(2 * self._candidates.chance, 1e-9))
        return self.merge(
            self._tally(sample_defaults(rng, size, self._candidates, self._thresholds, self._last_interval), size)
            for size in batches(scenarios, most)
        )

    def results(self, tally: Tally) -> tuple[xr.Dataset, list[str]]:
        default_rate, influence = self.split(tally)
        return npi_results(
            self.job, self.structure, self.coords, self.measures[0], self._rates, default_rate, influence
        )

    def _tally(self, paths: Paths, scenarios: int) -> Tally:
        periods = len(self.structure.years)
        sums = np.zeros((len(self._consortia), periods + len(RATINGS), 4))
        sizes = np.empty((len(self._consortia), periods), np.int64)
        values, weights = [], []
        for index, consortium in enumerate(self._consortia):
            found = tally_default_rates(paths, scenarios, self._default_period, consortium, sums[index], sizes[index])
            # Copies, because these are views of arrays with room for every bin.
            values.append(found[0].copy())
            weights.append(found[1].copy())
        pooled = np.repeat([len(consortium.outcomes) == 0 for consortium in self._consortia], periods)
        influences = len(sizes) * len(RATINGS)
        return Tally.of_power_sums(
            scenarios,
            np.concatenate([sums[:, :periods].reshape(-1, 4), sums[:, periods:].reshape(-1, 4)]),
            np.append(sizes, np.zeros(influences, np.int64)),
            np.concatenate(values),
            np.concatenate(weights),
            np.append(pooled, np.zeros(influences, bool)),
        )


def _rate_bins(shares: Floats, rates: Floats | None, binning: Binning) -> Ruler:
    """A bin for each possible rate if these are few, and otherwise the histogram's own bins."""
    if rates is not None:
        return new_ruler(midpoints(rates), 0, 1)
    least, edges = shares[shares > 0].min(), binning.edges(1.0)
    return new_ruler(np.append(least / 2, edges[edges > least]), 0, 1)

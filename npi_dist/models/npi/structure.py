"""An NPI job as plain arrays, and equations 1 to 5 over them."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from npi_dist.credit.curves import PdCurves, built_in_curves
from npi_dist.kernels.jit import Floats, Integers
from npi_dist.models.npi.deals import RATINGS, cover, sale_values
from npi_dist.models.npi.job import NpiJob, cases, strengths
from npi_dist.models.npi.pd_table import by_year

DEVIATIONS = np.linspace(0, 2, len(RATINGS))  # 2·w of equation 1, from B to AAA


@dataclass(frozen=True)
class Structure:
    years: Floats  # (period,)
    share: Floats  # (deal, insurer)
    strength: NDArray[np.object_]  # (deal, case, insurer); empty outside the deal
    curve: Integers  # (deal, case, insurer): the strength's row of `cumulative_pd`
    cumulative_pd: Floats  # (curve, period); the first curve, for insurers outside a deal, is all 0
    debt: Floats  # (deal, period)
    airline_pd: Floats  # (deal, period)
    lgd_aircraft: Floats  # (deal, rating, period)

    @property
    def uninsured_loss(self) -> Floats:
        """The bracket of equation 4: (deal, rating, period)."""
        return self.airline_pd[:, None] * self.lgd_aircraft


def structure_of(job: NpiJob) -> Structure:
    names = [insurer.name for insurer in job.insurers]
    periods = max(len(deal.schedule) for deal in job.deals)
    years = np.arange(1, periods + 1) / job.periods_per_year

    strength = np.array([[by_name.get(name, "") for name in names] for _, _, by_name in strengths(job)], object)
    strength = strength.reshape(len(job.deals), len(cases(job)), len(names))
    used = sorted({"", *strength.flat})
    curves = _curves(job)

    schedules = np.zeros((len(job.deals), periods, 2 + len(RATINGS)))
    for index, deal in enumerate(job.deals):
        schedules[index, : len(deal.schedule)] = [[row.debt, row.pd, *sale_values(row)] for row in deal.schedule]
    debt, value = schedules[:, None, :, 0], schedules[:, :, 2:].transpose(0, 2, 1)
    recovered = np.divide(value, debt, out=np.ones_like(value), where=debt > value)

    return Structure(
        years=years,
        share=np.array([[shares.get(name, 0.0) for name in names] for shares in map(cover, job.deals)]),
        strength=strength,
        curve=np.searchsorted(np.array(used, object), strength).astype(np.int64),
        cumulative_pd=np.array([np.zeros(periods), *(curves.at(each, years) for each in used[1:])]),
        debt=schedules[:, :, 0],
        airline_pd=schedules[:, :, 1],
        lgd_aircraft=1 - recovered,
    )


def stressed_default_rate(mean: Floats, std: Floats) -> Floats:
    """Equation 1, capped at 1: (..., period) to (..., rating, period)."""
    return np.minimum(1, mean[..., None, :] + DEVIATIONS[:, None] * std[..., None, :])


def _curves(job: NpiJob) -> PdCurves:
    if job.pd_table is None:
        return built_in_curves()
    years = np.array(list(by_year(job.pd_table[0])))
    return PdCurves(years, {row.rating: np.array(list(by_year(row).values())) for row in job.pd_table})

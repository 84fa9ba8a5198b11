"""From the tally of default rates to the rating-conditional expected-loss grid."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from npi_dist.kernels.jit import Floats
from npi_dist.models.model import Measure
from npi_dist.models.npi.job import NpiJob
from npi_dist.models.npi.outcomes import outcome_probabilities
from npi_dist.models.npi.structure import Structure, stressed_default_rate
from npi_dist.models.variables import coordinates, distribution, thin_tail_warning, variable
from npi_dist.tally.statistics import moment_statistics
from npi_dist.tally.tally import Tally

_ROUGH = 0.1  # a standard error beyond this part of the expected loss


def npi_results(
    job: NpiJob,
    structure: Structure,
    coords: Mapping[str, Any],
    measure: Measure,
    rates: Sequence[Floats | None],
    default_rate: Tally,
    influence: Tally,
) -> tuple[xr.Dataset, list[str]]:
    statistics = distribution(measure, default_rate, job.levels, intervals=False)
    outcomes, probabilities = outcome_probabilities(rates, default_rate)
    lgd_npi = stressed_default_rate(statistics["default_rate_mean"].values, statistics["default_rate_std"].values)
    by_period = structure.uninsured_loss[:, None] * lgd_npi
    total = by_period.sum(axis=-1)

    grid = ("deal", "case", "rating")
    arrays = {
        "share": (("deal", "insurer"), structure.share),
        "pd_strength": (("deal", "case", "insurer"), structure.strength),
        "default_rate_outcome": (("deal", "outcome"), outcomes),
        "default_rate_probability": ((*measure.sizes, "outcome"), probabilities.reshape(*measure.shape, -1)),
        "debt": (("deal", "period"), structure.debt),
        "airline_pd": (("deal", "period"), structure.airline_pd),
        "lgd_aircraft": (("deal", "rating", "period"), structure.lgd_aircraft),
        "lgd_npi": ((*grid, "period"), lgd_npi),
        "expected_loss": ((*grid, "period"), by_period),
        "expected_loss_total": (grid, total),
        "expected_loss_total_se": (grid, moment_statistics(influence)["mean_se"].reshape(total.shape)),
        "expected_loss_amount": (grid, (by_period * structure.debt[:, None, None]).sum(axis=-1)),
        "expected_loss_uninsured": (("deal", "rating"), structure.uninsured_loss.sum(axis=-1)),
    }
    labels = coordinates(
        insurer=[insurer.name for insurer in job.insurers], level=job.levels, outcome=np.arange(outcomes.shape[1])
    )
    results = xr.Dataset(
        {**statistics, **{name: variable(name, *array) for name, array in arrays.items()}}, {**coords, **labels}
    )
    return results, [*thin_tail_warning(default_rate.scenarios, job.levels), *_rough_losses(results, structure)]


def _rough_losses(results: xr.Dataset, structure: Structure) -> Iterator[str]:
    """An expected loss of 0 with an error of 0 may only mean that no default was drawn."""
    loss, error = results["expected_loss_total"].values, results["expected_loss_total_se"].values
    can_default = structure.cumulative_pd[structure.curve].max(axis=2) > 0
    can_lose = (can_default[:, :, None] & (structure.uninsured_loss[:, None] > 0)).any(axis=-1)
    rough = (can_lose & ((loss == 0) | (error > _ROUGH * loss))).any(axis=(1, 2))
    if rough.any():
        first, *others = results["deal"].values[rough]
        which = f"{first} and {len(others)} more" if others else first
        yield f"{which}: too few insurer defaults were drawn to know the expected loss within 10%. Use more scenarios"

"""Name-level jobs, and their exact results without a store."""

import numpy as np

from npi_dist.models.catalogue import load_job
from npi_dist.models.names.exact_copula import solve_copula
from npi_dist.models.names.exact_sectors import solve_sectors
from npi_dist.models.names.portfolio import copula_portfolio, sector_portfolio


def obligors(exposure, pd, lgd=1, **columns):
    """Rows, from columns that may each be one value."""
    columns = {"exposure": exposure, "pd": pd, "lgd": lgd, **columns}
    lists = (each.tolist() for each in np.broadcast_arrays(*map(np.atleast_1d, columns.values())))
    return [
        {"name": f"N{at}", **dict(zip(columns, row, strict=True))} for at, row in enumerate(zip(*lists, strict=True))
    ]


def copula_job(rows, **keys):
    return {"model": "copula", "obligors": rows, **keys}


def sector_job(rows, sectors, **keys):
    return {"model": "creditrisk+", "obligors": rows, "sectors": sectors, **keys}


def solve(job, **keys):
    """The results and the warnings."""
    job = load_job({**job, "engine": "exact", **keys})
    return (
        solve_copula(job, copula_portfolio(job)) if job.model == "copula" else solve_sectors(job, sector_portfolio(job))
    )


def final(job, **keys):
    """Of the total, in the last period."""
    return solve(job, **keys)[0].sel(pool="total").isel(period=-1)

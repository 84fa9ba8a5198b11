"""The summary of an NPI run."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from npi_dist.credit.ratings import AGENCIES
from npi_dist.views.tables import Summary, Table, counted, exact_percent, money, percent

_MOST_IN_FULL = 3  # deals
_MOST_PERIODS = 6
_MOST_OUTCOMES = 16
_CASES = {"base": "insurers as rated", "downgrade": "insurers 3 notches weaker"}


def npi_summary(results: xr.Dataset, job: Mapping[str, Any]) -> Summary:
    sizes = results.sizes
    summary: Summary = [
        f"Aircraft non-payment insurance: {counted(sizes['deal'], 'deal')}, {counted(sizes['insurer'], 'insurer')}, "
        f"correlation {exact_percent(job['correlation'])}, {counted(job['periods_per_year'], 'period')} a year"
    ]
    if sizes["deal"] <= _MOST_IN_FULL:
        for index, terms in enumerate(job["deals"]):
            deal = results.isel(deal=index, period=slice(len(terms["schedule"])))
            summary += [_loss_grid(deal), _insurers(deal, job), _default_rates(deal), *_outcomes(deal)]
    else:
        summary += _loss_by_deal(results)
    summary.append(
        "The expected loss sums, over the periods, the airline's PD times the share of the debt that the aircraft's "
        "sale leaves unpaid times the share of the cover in default. Each rating stresses both shares. It is a model's "
        "output and no credit rating."
    )
    if "pd_table" not in job:
        summary.append("The insurers' PDs come from the built-in table, which is illustrative. `pd_table` loads yours.")
    return summary


def _loss_grid(deal: xr.Dataset) -> Table:
    rows = [["Without insurance", *(percent(x, 4) for x in deal["expected_loss_uninsured"].values)]]
    for case in deal["case"].values:
        grid = deal.sel(case=case)
        rows += [
            [f"With {_CASES[case]}", *(percent(x, 4) for x in grid["expected_loss_total"].values)],
            ["  standard error", *(percent(x, 2) for x in grid["expected_loss_total_se"].values)],
            ["  in money", *map(money, grid["expected_loss_amount"].values)],
        ]
    title = f"{deal['deal'].item()}: expected loss over the deal's life, in % of the debt"
    return Table(title, ["Rating stress", *deal["rating"].values], rows)


def _insurers(deal: xr.Dataset, job: Mapping[str, Any]) -> Table:
    rows = []
    for insurer, share, strengths in zip(
        job["insurers"], deal["share"].values, deal["pd_strength"].values.T, strict=True
    ):
        ratings = ", ".join(f"{agency} {insurer[key]}" for key, agency in AGENCIES.items() if key in insurer)
        if share > 0:
            source = "PD strength as given" if "pd_strength" in insurer else ratings
            rows.append([insurer["name"], percent(share), source, *strengths])
    header = ["Insurer", "Share", "Ratings", *("PD strength", "Downgraded")[: deal.sizes["case"]]]
    return Table(f"{deal['deal'].item()}: insurers", header, rows)


def _default_rates(deal: xr.Dataset) -> Table:
    level, periods = deal["level"].values.max(), deal.sizes["period"]
    base = deal.sel(case="base", level=level)
    columns = [base[f"default_rate_{name}"].values for name in ("mean", "std", "quantile", "shortfall")]
    rows = [
        [f"{base['years'].values[index]:.4g}", str(index + 1), *(percent(column[index]) for column in columns)]
        for index in sorted(range(periods - 1, -1, -int(np.ceil(periods / _MOST_PERIODS))))
    ]
    at = exact_percent(level)
    header = ["Years", "Period", "Mean", "Std. deviation", f"{at} quantile", f"{at} shortfall"]
    return Table(f"{deal['deal'].item()}: share of the cover in default, {_CASES['base']}", header, rows)


def _outcomes(deal: xr.Dataset) -> Iterator[Table]:
    last = deal.isel(period=-1)
    pairs = zip(last["default_rate_outcome"].values, last["default_rate_probability"].values.T, strict=True)
    rows = [[percent(outcome), *map(percent, chances)] for outcome, chances in pairs if not np.isnan(outcome)]
    if len(rows) <= _MOST_OUTCOMES:
        title = f"{deal['deal'].item()}: probability of each share in default after {last['years'].item():.4g} years"
        yield Table(title, ["In default", *(_CASES[case].capitalize() for case in deal["case"].values)], rows)


def _loss_by_deal(results: xr.Dataset) -> Iterator[Table]:
    for case in results["case"].values:
        grid = results.sel(case=case)
        columns = (grid[name].values for name in ("deal", "expected_loss_total", "expected_loss_total_se"))
        rows = [
            [deal, *(percent(x, 4) for x in losses), percent(errors[-1], 2)]
            for deal, losses, errors in zip(*columns, strict=True)
        ]
        title = f"Expected loss under each rating's stress, in % of the debt, with {_CASES[case]}"
        yield Table(title, ["Deal", *results["rating"].values, "Std. error at AAA"], rows)

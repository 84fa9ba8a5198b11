"""Deals and their schedules."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise
from typing import Annotated, ClassVar

from pydantic import AfterValidator

from npi_dist.inputs.fields import Fraction, Money, Name, PoolName, Record, number, whole_number
from npi_dist.inputs.tables import table, unique
from npi_dist.inputs.validation import Fault

RATINGS = ("B", "BB", "BBB", "A", "AA", "AAA")

_MOST_PERIODS = 1200
_SHARE_TOLERANCE = 0.001 + 1e-12
_LEAST_SHARE = 1e-6

Months = Annotated[float, number(0, 1200)]


class Period(Record):
    """A row of a schedule. The values are the aircraft's at its sale, under each rating's stress."""

    period: Annotated[int, whole_number(1, _MOST_PERIODS)]
    debt: Money
    pd: Fraction
    value_B: Money  # noqa: N815
    value_BB: Money  # noqa: N815
    value_BBB: Money  # noqa: N815
    value_A: Money  # noqa: N815
    value_AA: Money  # noqa: N815
    value_AAA: Money  # noqa: N815


def sale_values(row: Period) -> list[float]:
    return [getattr(row, f"value_{rating}") for rating in RATINGS]


def _check_schedule(rows: Sequence[Period]) -> Iterator[Fault]:
    index_of = {row.period: index for index, row in enumerate(rows)}
    for before, period in pairwise([0, *sorted(index_of)]):
        if period > before + 1:
            yield Fault((index_of[period], "period"), f"there is a gap: period {before + 1} is missing. Count from 1")
    total = math.fsum(row.pd for row in rows)
    if total > 1 + 1e-6:
        cure = "Give the unconditional PD within each period as a fraction, not the cumulative PD"
        yield Fault((), f"the column pd sums to {total:.6g}, past 1. {cure}")


def _check_shares(shares: dict[str, float]) -> dict[str, float]:
    total = math.fsum(shares.values())
    if abs(total - 1) > _SHARE_TOLERANCE:
        raise ValueError(f"the shares sum to {total:.6g}. They must sum to 1")
    for name, share in shares.items():
        if 0 < share < _LEAST_SHARE:
            raise ValueError(f"the share of {name!r} is {share:g}. Give 0, or at least {_LEAST_SHARE:g}")
    return shares


class Deal(Record):
    """An insured loan: its insurers' shares of the cover, and its schedule."""

    name: PoolName
    shares: Annotated[dict[Name, Fraction], AfterValidator(_check_shares)]
    coverage_months: Months = 18
    repossession_months: Months = 6
    remarketing_months: Months = 6
    schedule: Annotated[
        list[Period],
        table(Period, unique("period"), _check_schedule, most=_MOST_PERIODS),
        AfterValidator(lambda rows: sorted(rows, key=lambda row: row.period)),
    ]

    unsupported: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("loan", "airline", "aircraft"), "Give the deal's `schedule`"),
        "risk_horizon": "Remove it",
    }


def cover(deal: Deal) -> dict[str, float]:
    """The shares of the deal's insurers, rescaled to sum to 1."""
    total = math.fsum(deal.shares.values())
    return {name: share / total for name, share in deal.shares.items() if share > 0}

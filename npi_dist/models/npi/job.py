"""The job of `model = "npi"`."""

from collections.abc import Iterator, Mapping
from itertools import pairwise
from typing import Annotated, ClassVar, Literal, Self

from pydantic import StrictBool, model_validator

from npi_dist.inputs.fields import Fraction, whole_number
from npi_dist.inputs.tables import table, unique
from npi_dist.inputs.text import did_you_mean
from npi_dist.inputs.validation import Fault, raise_any
from npi_dist.models.job import Job
from npi_dist.models.npi.deals import Deal, cover, sale_values
from npi_dist.models.npi.insurers import CASES, Insurer, agency_notches, strength_of
from npi_dist.models.npi.pd_table import PdRow, by_year, check_pd_table

_BUILT_IN_YEARS = 30
_SPLIT = 3  # notches; section 4.2.1


class NpiJob(Job):
    """Aircraft loans whose non-payment a consortium of insurers covers. The fields are the job file's keys."""

    model: Literal["npi"] = "npi"
    engine: Literal["simulation"] = "simulation"
    periods_per_year: Annotated[int, whole_number(1, 365)] = 4
    correlation: Fraction = 0.25
    pd_table: Annotated[list[PdRow], table(PdRow, unique("rating"), check_pd_table, most=100)] | None = None
    insurer_horizon: Literal["default"] = "default"
    group_correlation: Fraction = 0.5
    sensitivity: StrictBool = True
    insurers: Annotated[list[Insurer], table(Insurer, unique("name"), most=1000)]
    deals: Annotated[list[Deal], table(Deal, unique("name"), most=10_000)]

    unsupported: ClassVar[Mapping[str, str]] = {**Job.unsupported, "el_table": "Remove it", "book": "Remove it"}

    @model_validator(mode="after")
    def _tables_agree(self) -> Self:
        raise_any(_unknown_insurers(self))
        raise_any(_missing_curves(self))
        return self

    def _cautions(self) -> Iterator[str]:
        for insurer in self.insurers:
            notches = agency_notches(insurer)
            if not insurer.pd_strength and max(notches) - min(notches) >= _SPLIT:
                yield (
                    f"{insurer.name} has split ratings, {max(notches) - min(notches)} notches apart. Their average is "
                    "used; to depart from it, give a pd_strength"
                )
        table_years = max(by_year(self.pd_table[0])) if self.pd_table else _BUILT_IN_YEARS
        years = max(len(deal.schedule) for deal in self.deals) / self.periods_per_year
        if years > table_years:
            yield f"the PD table ends at year {table_years:g} and the deals at {years:g}, so its last slope continues"
        for deal in self.deals:
            months = deal.repossession_months + deal.remarketing_months
            if months > deal.coverage_months:
                yield (
                    f"{deal.name}: the aircraft's sale, after {months:g} months, falls after the coverage of "
                    f"{deal.coverage_months:g} months. The insurers then owe the whole principal, and the lender is "
                    "taken to keep its claim on the aircraft for the share of any that defaults"
                )
            rising = [row.period for row in deal.schedule if any(a < b for a, b in pairwise(sale_values(row)))]
            if rising:
                yield f"{deal.name}: in period {rising[0]} the aircraft is worth more under a higher rating's stress"


def cases(job: NpiJob) -> list[str]:
    return list(CASES) if job.sensitivity else ["base"]


def strengths(job: NpiJob) -> Iterator[tuple[Deal, str, dict[str, str]]]:
    """Each deal and case, with the PD strengths of its insurers."""
    insurers = {insurer.name: insurer for insurer in job.insurers}
    for deal in job.deals:
        # Rescaling never takes an insurer out of the rule for half the cover.
        shares = {name: max(share, deal.shares[name]) for name, share in cover(deal).items()}
        for case in cases(job):
            yield deal, case, {name: strength_of(insurers[name], share, case) for name, share in shares.items()}


def _unknown_insurers(job: NpiJob) -> Iterator[Fault]:
    known = {insurer.name for insurer in job.insurers}
    for index, deal in enumerate(job.deals):
        for name in deal.shares:
            if name not in known:
                cure = did_you_mean(name, known) or " Add it to `insurers`"
                yield Fault(("deals", index, "shares", name), f"unknown insurer.{cure}")


def _missing_curves(job: NpiJob) -> Iterator[Fault]:
    if job.pd_table is None:
        return
    covered = {row.rating for row in job.pd_table}
    for deal, case, by_insurer in strengths(job):
        for name, strength in by_insurer.items():
            if strength not in covered:
                covered.add(strength)
                cure = "Add it" if case == "base" else "Add it, or set sensitivity = false"
                need = f"{name} needs in the {case} case of {deal.name}"
                yield Fault(("pd_table",), f"there is no row for {strength}, which {need}. {cure}")

"""Insurers, and the PD strength that the methodology gives each."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, ClassVar, Self

from pydantic import model_validator

from npi_dist.credit.ratings import AGENCIES, STRENGTHS, WEAKEST, notch_of, read_rating, read_strength
from npi_dist.inputs.fields import Name, Record, text

CASES = {"base": 0, "downgrade": 3}  # notches down; Figure 6
_CONCENTRATED = 0.5 - 1e-9


class Insurer(Record):
    """An insurer with its agency ratings, or with a PD strength that is used as it is."""

    name: Name
    sp: Annotated[str | None, text(partial(read_rating, "sp"))] = None
    moodys: Annotated[str | None, text(partial(read_rating, "moodys"))] = None
    fitch: Annotated[str | None, text(partial(read_rating, "fitch"))] = None
    am_best: Annotated[str | None, text(partial(read_rating, "am_best"))] = None
    pd_strength: Annotated[str | None, text(read_strength)] = None

    headers: ClassVar[Mapping[str, str]] = {
        "insurer": "name",
        "standardpoors": "sp",
        "standardandpoors": "sp",
        **{f"{agency.replace('_', '')}rating": agency for agency in AGENCIES},
    }
    unsupported: ClassVar[Mapping[str, str]] = {
        "group": "Remove it, and raise the job's `correlation` if the insurers are related",
        "solvency_ratio": "Remove it, and give an unrated insurer a `pd_strength`",
    }

    @model_validator(mode="after")
    def _is_rated(self) -> Self:
        if self.pd_strength is None and not agency_notches(self):
            raise ValueError(f"{self.name!r} has no rating. Give one of {', '.join(AGENCIES)}, or a pd_strength")
        return self


def agency_notches(insurer: Insurer) -> list[int]:
    return [notch_of(agency, rating) for agency in AGENCIES if (rating := getattr(insurer, agency))]


def strength_of(insurer: Insurer, share: float, case: str) -> str:
    """Figure 3: the ratings' average, a half going to the weaker; a notch less for one rating and half the cover."""
    if insurer.pd_strength:
        notch = STRENGTHS.index(insurer.pd_strength)
    else:
        notches = agency_notches(insurer)
        notch = (2 * sum(notches) + len(notches)) // (2 * len(notches))
        notch += len(notches) == 1 and share >= _CONCENTRATED
    return STRENGTHS[min(notch + CASES[case], WEAKEST)]

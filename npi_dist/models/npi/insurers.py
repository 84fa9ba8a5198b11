"""Insurers, and the PD strength that the methodology gives each."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from npi_dist.credit.curves import notch_of_pd
from npi_dist.credit.ratings import AGENCIES, STRENGTHS, WEAKEST, notch_of, read_rating, read_strength
from npi_dist.credit.solvency_ratio import pd_of_solvency_ratio
from npi_dist.inputs.fields import Name, Record, SolvencyRatio, text

CASES = {"base": 0, "downgrade": 3}  # notches down; Figure 6
_CONCENTRATED = 0.5 - 1e-9
_SPLIT = 3  # notches; section 4.2.1


class Rated(Record):
    """Agency ratings, or a PD strength that is used as it is."""

    name: Name | None = None
    sp: Annotated[str | None, text(partial(read_rating, "sp"))] = None
    moodys: Annotated[str | None, text(partial(read_rating, "moodys"))] = None
    fitch: Annotated[str | None, text(partial(read_rating, "fitch"))] = None
    am_best: Annotated[str | None, text(partial(read_rating, "am_best"))] = None
    pd_strength: Annotated[str | None, text(read_strength)] = None


class Insurer(Rated):
    """An insurer with a PD strength, or else agency ratings, or else a solvency ratio."""

    name: Name
    solvency_ratio: SolvencyRatio | None = None
    group: Name | None = None

    headers: ClassVar[Mapping[str, str]] = {
        "insurer": "name",
        "standardpoors": "sp",
        "standardandpoors": "sp",
        **{f"{agency.replace('_', '')}rating": agency for agency in AGENCIES},
    }

    @model_validator(mode="before")
    @classmethod
    def _no_group(cls, row: Any) -> Any:
        """A spreadsheet's ways to say "none" must not make a group of all the insurers that have none."""
        if isinstance(row, Mapping) and str(row.get("group")).strip().casefold() in _NO_GROUP:
            return {**row, "group": None}
        return row

    @model_validator(mode="after")
    def _is_rated(self) -> Self:
        if rated_notch(self) is None and self.solvency_ratio is None:
            cure = f"Give one of {', '.join(AGENCIES)}, or a pd_strength, or a solvency_ratio"
            raise ValueError(f"{self.name!r} has no rating. {cure}")
        return self


_NO_GROUP = {"", "-", "--", "\u2013", "\u2014", "n/a", "#n/a", "none"}


def agency_notches(rated: Rated) -> list[int]:
    """Those that count: none where a PD strength is given."""
    given = {} if rated.pd_strength else {agency: getattr(rated, agency) for agency in AGENCIES}
    return [notch_of(agency, rating) for agency, rating in given.items() if rating]


def rated_notch(rated: Rated) -> int | None:
    """The given strength, or else the ratings' average, a half going to the weaker."""
    if rated.pd_strength:
        return STRENGTHS.index(rated.pd_strength)
    notches = agency_notches(rated)
    return (2 * sum(notches) + len(notches)) // (2 * len(notches)) if notches else None


def split(rated: Rated) -> int:
    """The notches between ratings that lie far apart, and otherwise 0."""
    notches = agency_notches(rated) or [0]
    return max(notches) - min(notches) if max(notches) - min(notches) >= _SPLIT else 0


def strength_of(insurer: Insurer, share: float, case: str) -> str:
    """Figure 3: the ratings' average, and a notch less for one rating and half the cover."""
    notch = rated_notch(insurer)
    if notch is None:
        notch = notch_of_pd(_solvency_pd(insurer))
    return STRENGTHS[min(notch + _is_concentrated(insurer, share) + CASES[case], WEAKEST)]


def basis_of(insurer: Insurer, share: float) -> str:
    """How `strength_of` reaches the base case's strength, in words."""
    if insurer.pd_strength:
        return "as given"
    notches = agency_notches(insurer)
    if not notches:
        return (
            f"unrated: solvency ratio {100 * (insurer.solvency_ratio or 0):g}%, PD {100 * _solvency_pd(insurer):.3g}%"
        )
    ratings = ", ".join(f"{label} {rating}" for key, label in AGENCIES.items() if (rating := getattr(insurer, key)))
    if len(notches) == 1:
        return ratings + (": sole rating, half the cover or more, a notch down" * _is_concentrated(insurer, share))
    halfway = 2 * (sum(notches) % len(notches)) == len(notches)
    return f"{ratings}: average{', half to the weaker' * halfway}{', split' * bool(split(insurer))}"


def _is_concentrated(insurer: Insurer, share: float) -> bool:
    return len(agency_notches(insurer)) == 1 and share >= _CONCENTRATED


def _solvency_pd(insurer: Insurer) -> float:
    return float(pd_of_solvency_ratio(np.array(insurer.solvency_ratio)))

"""The credit quality step that counts for a position or a counterparty, and why."""

from typing import NamedTuple

from npi_dist.capital.steps import REPORT, step_of
from npi_dist.credit.ratings import AGENCIES
from npi_dist.solvency.rows import Position, Rated, ratings_of


class Quality(NamedTuple):
    step: int | None  # None where unrated
    basis: str
    agency: str | None = None  # whose rating counts


def quality_of(row: Rated, rating_map: str) -> Quality:
    """A given step, or else that of the second-best rating."""
    if row.cqs is not None:
        return Quality(row.cqs, "given")
    ratings = ratings_of(row)
    if not ratings:
        return Quality(None, "no rating")
    steps = {agency: step_of(agency, rating, rating_map) for agency, rating in ratings.items()}
    agency = sorted(steps, key=steps.__getitem__)[:2][-1]
    listed = ", ".join(f"{AGENCIES[each]} {rating}" for each, rating in ratings.items())
    return Quality(steps[agency], listed + ("; Article 4(4)" if len(ratings) > 1 else ""), agency)


def securitisation_quality(position: Position, regime: str, rating_map: str) -> Quality:
    """The report asks for no second rating, and lets a guarantor's stand in."""
    quality = quality_of(position, rating_map)
    if rating_map == REPORT:
        if quality.step is None and position.guarantor_rating:
            agency, rating = position.guarantor_rating
            return Quality(step_of(agency, rating, REPORT), f"the guarantor's {rating}")
        return quality
    exempt = regime == "2027" and position.category in ("sts_senior", "sts_non_senior")
    if quality.agency and len(ratings_of(position)) == 1 and not exempt:
        return Quality(None, f"{quality.basis} alone counts as unrated, Article 6")
    if quality.step is None and position.guarantor_rating:
        return Quality(None, "no rating of its own; a guarantor's does not count")
    return quality

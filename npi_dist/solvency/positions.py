"""Each position's category, credit quality and charge for spread risk."""

from collections import defaultdict
from collections.abc import Sequence
from typing import TypedDict

from npi_dist.capital.spread import spread_article, spread_terms
from npi_dist.solvency.checklist import Answer, Checklist, go_through, verdict
from npi_dist.solvency.classification import Classification, classify
from npi_dist.solvency.file import SolvencyFile, regime_of
from npi_dist.solvency.quality import quality_of, securitisation_quality
from npi_dist.solvency.rows import Position, treatment_of

_ELSEWHERE = {"counterparty": "Article 189(2)", "equity": "Article 168"}


class PositionResult(TypedDict):
    """`stress`, `spread_scr`, `category` and `factors` are None for a position that is charged for another risk."""

    name: str
    value: float
    duration: float | None
    category: str | None
    category_basis: str | None
    cqs: int | None
    cqs_basis: str
    factors: dict[str, float] | None
    stress: float | None
    spread_scr: float | None
    article: str
    classification: Classification
    checklist: Checklist | None


def assess_positions(file: SolvencyFile, rating_map: str) -> list[PositionResult]:
    regime = regime_of(file)
    answers: dict[str, list[Answer]] = defaultdict(list)
    for answer in file.criteria or ():
        answers[answer.position].append(answer)
    results = [_place(position, answers[position.name], regime, rating_map) for position in file.positions or ()]

    charged = [result for result in results if result["category"]]
    categories = [str(result["category"]) for result in charged]
    steps = [float("nan") if result["cqs"] is None else result["cqs"] for result in charged]
    terms = spread_terms(categories, steps, [result["duration"] or 0.0 for result in charged], regime)
    for result, stress, *factors in zip(
        charged, terms.stress().tolist(), *(term.tolist() for term in terms), strict=True
    ):
        result["factors"] = dict(zip(terms._fields, factors, strict=True))
        result["stress"], result["spread_scr"] = stress, stress * result["value"]
    return results


def _place(position: Position, answers: Sequence[Answer], regime: str, rating_map: str) -> PositionResult:
    """All but the figures, which are computed for every position at once."""
    treatment = treatment_of(position)
    category = basis = checklist = None
    if treatment == "spread":
        quality = securitisation_quality(position, regime, rating_map)
        category, basis = position.category, "given"
        if answers and regime == "2015":
            checklist = go_through(answers, quality, category, rating_map)
            if category != "resecuritisation":
                category, basis = "type1" if checklist["type1"] else "type2", verdict(checklist)
        article = spread_article(regime, str(category), rated=quality.step is not None)
    else:
        quality, article = quality_of(position, rating_map), _ELSEWHERE[treatment]
    return PositionResult(
        name=position.name,
        value=position.value,
        duration=position.duration,
        category=category,
        category_basis=basis,
        cqs=quality.step,
        cqs_basis=quality.basis,
        factors=None,
        stress=None,
        spread_scr=None,
        article=article,
        classification=classify(position, rating_map),
        checklist=checklist,
    )

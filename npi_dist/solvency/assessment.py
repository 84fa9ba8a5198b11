"""From an input file to its assessment."""

import math
import warnings
from collections.abc import Iterator
from typing import TypedDict

from npi_dist.capital.counterparty import default_charge
from npi_dist.capital.market import CORRELATION, PROPERTY_SHOCK, market_scr
from npi_dist.capital.steps import REGULATION, REPORT
from npi_dist.errors import JobWarning
from npi_dist.solvency.cautions import cautions, left_out
from npi_dist.solvency.counterparties import SingleName, assess_counterparties
from npi_dist.solvency.file import SolvencyFile, Source, load_file, regime_of
from npi_dist.solvency.move import Move, assess_move
from npi_dist.solvency.positions import PositionResult, assess_positions


class Working(TypedDict):
    article: str
    inputs: dict[str, float]


class Reading(TypedDict):
    """The figures as the regulation gives them, or as the report does."""

    positions: list[PositionResult]
    counterparties: list[SingleName]
    spread_scr: float
    property_scr: float
    market_scr: float
    default_scr: float
    workings: dict[str, Working]  # for each of those four
    move: Move | None


class Assessment(Reading):
    regime: str
    valuation_date: str
    rating_map: str
    regulation: Reading | None  # where the figures above are the report's
    departures: list[str]  # why the two then differ
    left_out: list[str]
    warnings: list[str]


def assess(source: Source) -> Assessment:
    """The Solvency II assessment of a TOML file, or of a dict with its keys, whose tables may be DataFrames.

    The result is a dict with what `npi-dist solvency --json` prints. Bad input raises `InputError`.
    """
    return assess_file(load_file(source))


def assess_file(file: SolvencyFile) -> Assessment:
    reading = _read(file, file.rating_map)
    regulation = _read(file, REGULATION) if file.rating_map == REPORT else None
    doubts = list(cautions(file, reading["positions"], reading["counterparties"]))
    for doubt in doubts:
        warnings.warn(doubt, JobWarning, stacklevel=3)
    return {
        "regime": regime_of(file),
        "valuation_date": file.valuation_date.isoformat(),
        "rating_map": file.rating_map,
        **reading,
        "regulation": regulation,
        "departures": list(_departures(reading, regulation)) if regulation else [],
        "left_out": left_out(file),
        "warnings": doubts,
    }


def _read(file: SolvencyFile, rating_map: str) -> Reading:
    positions, names = assess_positions(file, rating_map), assess_counterparties(file, rating_map)
    charged = [position for position in positions if position["stress"] is not None]
    spread = math.fsum(position["spread_scr"] or 0.0 for position in charged)
    shock = PROPERTY_SHOCK * file.property
    charge = default_charge([name["lgd"] for name in names], [name["pd"] for name in names])
    return Reading(
        positions=positions,
        counterparties=names,
        spread_scr=spread,
        property_scr=shock,
        market_scr=float(market_scr(file.property, spread)),
        default_scr=charge.scr,
        workings={
            "spread_scr": Working(
                article="Article 178", inputs={"value": math.fsum(each["value"] for each in charged)}
            ),
            "property_scr": Working(article="Article 174", inputs={"property": file.property, "shock": PROPERTY_SHOCK}),
            "market_scr": Working(
                article="Article 164", inputs={"property_scr": shock, "spread_scr": spread, "correlation": CORRELATION}
            ),
            "default_scr": Working(
                article=f"Articles 200({charge.paragraph}), 201",
                inputs={key: getattr(charge, key) for key in ("total_lgd", "v_inter", "v_intra", "sigma")},
            ),
        },
        move=assess_move(file, positions, rating_map),
    )


def _departures(report: Reading, law: Reading) -> Iterator[str]:
    def step(position: PositionResult) -> str:
        return f"{'unrated' if position['cqs'] is None else 'step ' + str(position['cqs'])} ({position['cqs_basis']})"

    for theirs, ours in zip(report["positions"], law["positions"], strict=True):
        name = ours["name"]
        if theirs["cqs"] != ours["cqs"]:
            cost = (
                f". Unrated, it loses 100% ({ours['article']})" if ours["cqs"] is None and ours["stress"] == 1 else ""
            )
            yield f"{name} is {step(theirs)} in the report, and {step(ours)} under the regulation{cost}"
        if theirs["category"] != ours["category"]:
            yield f"{name} is {ours['category']} under the regulation, since {ours['category_basis']}"
    for single, lawful in zip(report["counterparties"], law["counterparties"], strict=True):
        if single["pd"] != lawful["pd"]:
            yield f"{single['name']} has a higher PD in the report, whose steps are weaker than Regulation 2016/1800's"
    pairs = zip(report["positions"], law["positions"], strict=True)
    if any(theirs["classification"] != ours["classification"] for theirs, ours in pairs):
        yield "Amortised cost is not allowed on the Solvency II balance sheet (Article 16)"
        yield "A collateralised security has a line of its own and a CIC code in category 6. A7 is a derivative's code"
    if law["move"]:
        yield "Pledged property is still owned, so it still takes the shock (Article 174). The report exempts it"

"""Whether moving property into the positions lowers the market SCR."""

import math
from collections.abc import Sequence
from typing import TypedDict

from npi_dist.capital.market import break_even_stress, market_scr
from npi_dist.capital.steps import REPORT
from npi_dist.solvency.file import SolvencyFile
from npi_dist.solvency.positions import PositionResult


class State(TypedDict):
    property: float  # what takes the property shock
    spread_scr: float
    market_scr: float


class Move(TypedDict):
    article: str
    amount: float
    stress: float  # the positions' average
    break_even_stress: float  # where the property is sold
    before: State
    sold: State
    pledged: State


def assess_move(file: SolvencyFile, positions: Sequence[PositionResult], rating_map: str) -> Move | None:
    """The amount buys the same part of every position, and the rest of them was held before."""
    total = math.fsum(position["value"] for position in positions)
    amount = min(file.property, total, math.inf if file.move is None else file.move)
    if amount == 0:
        return None
    spread = math.fsum(position["spread_scr"] or 0.0 for position in positions)
    held = spread * (1 - amount / total)
    sold = _state(file.property - amount, spread)
    return Move(
        article="Articles 164, 174, 178",
        amount=amount,
        stress=spread / total,
        break_even_stress=float(break_even_stress(file.property, amount, held)),
        before=_state(file.property, held),
        sold=sold,
        pledged=sold.copy() if rating_map == REPORT else _state(file.property, spread),
    )


def _state(value: float, spread: float) -> State:
    return State(property=value, spread_scr=spread, market_scr=float(market_scr(value, spread)))

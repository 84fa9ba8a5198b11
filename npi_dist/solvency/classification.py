"""What a position is, how it is charged, and where it is reported."""

from typing import TypedDict

from npi_dist.capital.steps import REPORT
from npi_dist.solvency.rows import Position, treatment_of

_TRIGGERS = {"index": "index ILW", "dual": "dual-trigger ILW"}
_BASES = {
    "quoted": "quoted price, Article 10(2)",
    "similar": "price of similar assets, Article 10(3)",
    "alternative": "alternative method, Article 10(5)",
}
# The kind, the CIC code where unlisted, the line of the balance sheet, and the template that lists it.
_BY_TRANSFER = {
    "ils": ("insurance-linked security", "XL67", "Collateralised securities", "S.06.02"),
    "derivative": ("insurance derivative", "XLA7", "Derivatives", "S.08.01"),
    "equity": ("equity-like instrument", "XL39", "Equities", "S.06.02"),
    None: ("securitisation of credit risk", "XL64", "Collateralised securities", "S.06.02"),
}


class Classification(TypedDict):
    kind: str
    treatment: str
    cic: str
    balance_sheet: str
    valuation: str
    template: str


def classify(position: Position, rating_map: str) -> Classification:
    transfer = "ils" if position.trigger else position.transfer
    kind, cic, line, template = _BY_TRANSFER[transfer]
    valuation = _BASES[position.valuation_method]
    if rating_map == REPORT and transfer == "ils":
        cic, line, valuation = "A7" if position.trigger == "index" else cic, "Other investments", "amortised cost"
    return Classification(
        kind=f"{kind}: {_TRIGGERS[position.trigger]}" if position.trigger else kind,
        treatment=treatment_of(position),
        cic=position.cic or cic,
        balance_sheet=line,
        valuation=valuation,
        template=template,
    )

"""The 20 criteria for a type 1 securitisation position: Article 177(2), as first adopted."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, ClassVar, Self, TypedDict

from pydantic import model_validator

from npi_dist.capital.spread import WORST_TYPE1_STEP
from npi_dist.capital.steps import REPORT
from npi_dist.inputs.choices import choice
from npi_dist.inputs.fields import Name, Record
from npi_dist.inputs.validation import Fault, FaultsError
from npi_dist.solvency.quality import Quality
from npi_dist.solvency.rows import Remark

CRITERIA = {
    "a": "Credit quality step 3 or better",
    "b": "Listed in the EEA or the OECD, or actively traded",
    "c": "The most senior tranche throughout",
    "d": "A true sale to the vehicle",
    "e": "No severe clawback",
    "f": "Servicing outlives the servicer",
    "g": "Derivative and liquidity providers can be replaced",
    "h": "One eligible kind of loan or lease in the pool",
    "i": "Neither synthetic nor a resecuritisation",
    "j": "No securities or derivatives in the pool, hedges aside",
    "k": "No credit-impaired obligors",
    "l": "No exposures in default",
    "m": "Repayment does not rest on selling assets",
    "n": "Sequential repayment on enforcement",
    "o": "A revolving pool amortises early",
    "p": "Borrowers have made a payment",
    "q": "No self-certified home loans",
    "r": "Mortgage creditworthiness rules are met",
    "s": "Consumer creditworthiness rules are met",
    "t": "Risk retention and disclosure",
}

_MAY_NOT_APPLY = tuple("gnoqrs")
_PASSED_OVER = (*_MAY_NOT_APPLY, "t")  # the report omits the first six, and concludes with the last still open
_STATUSES = ("met", "failed", "open", "not_applicable")
_SYNONYMS = {"n/a": "not_applicable", "yes": "met", "no": "failed", "not met": "failed", "TBA": "open"}


class Answer(Record):
    """A row of `criteria`: the user's finding on one criterion for one position."""

    position: Name
    criterion: Annotated[str, choice(CRITERIA)]
    status: Annotated[str, choice(_STATUSES, _SYNONYMS)]
    evidence: Remark = ""

    headers: ClassVar[Mapping[str, str]] = {"name": "position"}

    @model_validator(mode="after")
    def _applies(self) -> Self:
        if self.status == "not_applicable" and self.criterion not in _MAY_NOT_APPLY:
            cure = f"Use met, failed or open; only {', '.join(_MAY_NOT_APPLY)} may not apply"
            raise FaultsError([Fault(("status",), f"criterion ({self.criterion}) applies to every deal. {cure}")])
        return self


class Finding(TypedDict):
    criterion: str
    title: str
    status: str
    evidence: str


class Checklist(TypedDict):
    article: str
    type1: bool
    decided_by: list[str]  # the criteria that stand in the way
    criteria: list[Finding]


def answered_once(answers: Sequence[Answer]) -> Iterator[Fault]:
    seen = set()
    for index, answer in enumerate(answers):
        if (answer.position, answer.criterion) in seen:
            yield Fault(
                (index, "criterion"), f"({answer.criterion}) is a duplicate for {answer.position!r}. Give it once"
            )
        seen.add((answer.position, answer.criterion))


def go_through(answers: Sequence[Answer], quality: Quality, category: str | None, rating_map: str) -> Checklist:
    """A criterion with no answer is open. What the position's own row shows overrules an answer of "met"."""
    found = dict.fromkeys(CRITERIA, ("open", ""))
    step = "Unrated" if quality.step is None else f"Step {quality.step}"
    found["a"] = "met", f"{step} ({quality.basis})"
    found |= {answer.criterion: (answer.status, answer.evidence) for answer in answers}

    def overrule(letter: str, fact: str) -> None:
        claims = [answer.evidence for answer in answers if answer.criterion == letter and answer.evidence]
        found[letter] = "failed", ". Evidence given: ".join([fact, *claims])

    if quality.step is None or quality.step > WORST_TYPE1_STEP:
        overrule("a", f"{step} ({quality.basis})")
    if category == "resecuritisation":
        overrule("i", "The position is a resecuritisation")
    lenient = _PASSED_OVER if rating_map == REPORT else ()
    obstacles = [
        letter
        for letter, (status, _) in found.items()
        if status == "failed" or (status == "open" and letter not in lenient)
    ]
    findings = [
        Finding(criterion=letter, title=CRITERIA[letter], status=status, evidence=evidence)
        for letter, (status, evidence) in found.items()
    ]
    return Checklist(article="Article 177(2)", type1=not obstacles, decided_by=obstacles, criteria=findings)


def verdict(checklist: Checklist) -> str:
    """What decided the category."""
    counted = checklist["decided_by"] or CRITERIA
    parts = []
    for status in ("failed", "open"):
        findings = [each for each in checklist["criteria"] if each["status"] == status and each["criterion"] in counted]
        if findings:
            parts.append(", ".join(f"({each['criterion']})" for each in findings) + f" {status}")
    if not checklist["type1"]:
        return f"type 1 needs all 20 criteria of Article 177(2): {'; '.join(parts)}"
    return f"the report's reading passes with {parts[0]}" if parts else "all 20 criteria of Article 177(2) are met"

"""The keys that every job has."""

from collections.abc import Iterator, Mapping
from typing import Annotated, ClassVar, Literal

from pydantic import AfterValidator, Field, StrictBool

from npi_dist.inputs.fields import Fraction, Record, whole_number

_MOST_SCENARIOS = 10**15  # counts are kept in doubles, which are exact up to 9e15
_MOST_LEVELS = 1000


def _check_levels(levels: list[float]) -> list[float]:
    if not 0 < len(levels) <= _MOST_LEVELS:
        raise ValueError(f"there are {len(levels):,} levels. Give from 1 to {_MOST_LEVELS:,}, as in [0.99, 0.999]")
    if not all(0 < level < 1 for level in levels):
        raise ValueError("a level must lie strictly between 0 and 1. Use one such as 0.999")
    if len(set(levels)) < len(levels):
        raise ValueError("a level is a duplicate. Give each once")
    return levels


class Job(Record):
    model: str
    scenarios: Annotated[int, whole_number(1, _MOST_SCENARIOS)] = 1_000_000
    seed: Annotated[int, whole_number(0, 2**63 - 1)] = 0
    levels: Annotated[list[Fraction], AfterValidator(_check_levels)] = Field([0.95, 0.975, 0.99, 0.995, 0.999])
    block_size: Annotated[int, whole_number(1, _MOST_SCENARIOS)] | None = None
    engine: Literal["simulation", "exact"] = "simulation"
    keep_scenarios: StrictBool = False
    importance_sampling: Literal[False] = False
    contributions: Literal[False] = False

    unsupported: ClassVar[Mapping[str, str]] = {
        "sweep": "Submit the job once for each value, with --set",
        "target_error": "Give `scenarios`",
    }

    def _cautions(self) -> Iterator[str]:
        """What is allowed in this job but deserves a second look."""
        return iter(())


def cautions(job: Job) -> list[str]:
    """A function, because the methods of a job would be public."""
    return list(job._cautions())

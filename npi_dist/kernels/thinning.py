"""Thinning decides which candidates default.

An obligor's *score* is the dot product of its vector and the scenario's factors. Its conditional PD is the normal
distribution function of that score, or the score itself. A *candidate* is a pair of an obligor and a scenario whose
uniform number may lie under that PD. A search for candidates learns only a range for that number. Where the range does
not settle the matter the candidate is in *doubt*, and the number is drawn within it.

Under importance sampling an obligor also has an *extra PD*, which is the probability of an independent second cause of
default.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from npi_dist.arrays import Floats, Words
from npi_dist.kernels.callees import inline, routine
from npi_dist.kernels.instructions import greater, lesser, multiply_add, scratch
from npi_dist.kernels.jit import bare_kernel
from npi_dist.kernels.random_bits import GRAIN, fill, uniform
from npi_dist.kernels.singles import single_normal_cdfs

Indices = NDArray[np.uint32]

CHUNK = 2 * GRAIN  # About this many candidates are thinned at once.
MAX_DOUBTS = 2 * CHUNK
_UNROLLED_TERMS = 4
_FARTHEST_SCORE = 12.0  # Φ is under _TINY below minus this, and single precision holds it above.
_ROUGH, _TINY = 2e-4, 1e-30  # Up to that score, Φ in single precision is off by far less than this part of itself.
_ROOT_HALF = math.sqrt(0.5)


class Link(NamedTuple):
    """The link says how a score becomes a conditional PD."""

    normal: bool  # The PD is the normal distribution function of the score, and not the score itself.
    poisson: bool  # The score is a Poisson rate, so an obligor can default several times.


class Vectors(NamedTuple):
    """Each obligor's vector is a short list of terms. The first is on factor 0, which is always 1."""

    factor: Indices  # (obligor, term)
    value: Floats  # (obligor, term)
    terms: Indices  # (obligor,): any further terms are zeros on factor 0.


class Defaults(NamedTuple):
    """Each array is (default,)."""

    obligor: Indices
    scenario: Indices


class Doubts(NamedTuple):
    """Each array is (MAX_DOUBTS,)."""

    obligor: Indices
    scenario: Indices
    low: Floats  # The candidate's uniform number lies above this,
    width: Floats  # by at most this much.


def new_doubts() -> Doubts:
    return Doubts(*np.empty((2, MAX_DOUBTS), np.uint32), *np.empty((2, MAX_DOUBTS)))


@inline
def with_extra_pd(pd: float, extra_pd: float, poisson: bool) -> float:
    """Return the probability, or the Poisson rate, of a default from either of two independent causes."""
    return pd + extra_pd if poisson else pd + extra_pd * (1 - pd)


@routine
def write_scores(vectors: Vectors, factors: Floats, obligors: Indices, scenarios: Indices, scores: Floats) -> None:
    """Fill `scores` with those of the first pairs of an obligor and a scenario. `factors` is (factor, scenario)."""
    factor, value, terms = vectors
    width = value.shape[1]
    for i in range(len(scores)):
        obligor, scenario = obligors[i], scenarios[i]
        score = value[obligor, 0]
        # Most vectors are short, and a loop over a few terms would cost more than the terms.
        if width > 1:
            score = multiply_add(value[obligor, 1], factors[factor[obligor, 1], scenario], score)
        if width > 2:
            score = multiply_add(value[obligor, 2], factors[factor[obligor, 2], scenario], score)
        if width > 3:
            score = multiply_add(value[obligor, 3], factors[factor[obligor, 3], scenario], score)
        if width > _UNROLLED_TERMS:
            for term in range(np.uint32(_UNROLLED_TERMS), terms[obligor]):
                score = multiply_add(value[obligor, term], factors[factor[obligor, term], scenario], score)
        scores[i] = score


@bare_kernel
def score_pairs(vectors: Vectors, factors: Floats, pairs: Defaults, scores: Floats) -> None:
    """Write the score of each pair of an obligor and a scenario. `factors` is (factor, scenario)."""
    write_scores(vectors, factors, pairs.obligor, pairs.scenario, scores)


@routine
def thin(
    stream: Words,
    doubts: Doubts,
    count: int,
    model: tuple[Vectors, Floats, Link],
    extra_pd: Floats,
    out: Defaults,
    written: int,
) -> int:
    """Append those of the first `count` doubts that default to the `written` in `out`, and return their new number.

    `model` holds the vectors, the factors and the link. `extra_pd` is (obligor,), or empty without importance sampling.
    """
    (vectors, factors, link), (obligors, scenarios, numbers, widths) = model, doubts
    words, scores = scratch(MAX_DOUBTS, np.uint64), scratch(MAX_DOUBTS, np.float64)
    rounded, rough = scratch(MAX_DOUBTS, np.float32), scratch(MAX_DOUBTS, np.float32)
    fill(stream, words, count)
    for i in range(count):
        numbers[i] += widths[i] * uniform(words[i])
    # The second cause takes the lowest numbers, and the rest are stretched to start at 0.
    for i in range(count if len(extra_pd) else 0):
        extra = extra_pd[obligors[i]]
        numbers[i] = numbers[i] - extra if link.poisson else (numbers[i] - extra) / (1 - extra)
    write_scores(vectors, factors, obligors, scenarios, scores[:count])
    chances = widths if link.normal else scores
    if link.normal:
        for i in range(count):
            rounded[i] = lesser(greater(scores[i], -_FARTHEST_SCORE), _FARTHEST_SCORE)
        single_normal_cdfs(rounded[:count], rough)
        close = 0
        for i in range(count):
            chances[i] = rough[i]
            close += abs(numbers[i] - rough[i]) < _ROUGH * rough[i] + _TINY
        for i in range(count if close else 0):
            if abs(numbers[i] - rough[i]) < _ROUGH * rough[i] + _TINY:
                chances[i] = math.erfc(-scores[i] * _ROOT_HALF) / 2
    end = np.uint64(written)
    for i in range(count):
        out.obligor[end], out.scenario[end] = obligors[i], scenarios[i]
        end += np.uint64(numbers[i] < chances[i])  # Adding the comparison avoids a branch that cannot be predicted.
    return np.int64(end)  # type: ignore[return-value]

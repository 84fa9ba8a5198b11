"""These kernels turn obligors' defaults into those of their facilities, each in its period.

An obligor is drawn at the highest of its facilities' thresholds. Given that it defaults, its latent variable is drawn
under that threshold, and each facility defaults in the first period whose own threshold the variable does not exceed.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from npi_dist.arrays import Floats, Words
from npi_dist.kernels.instructions import greater, lesser, scratch
from npi_dist.kernels.jit import bare_kernel
from npi_dist.kernels.random_bits import fill, uniform
from npi_dist.kernels.singles import single_normal_cdfs, single_normal_quantiles
from npi_dist.kernels.thinning import CHUNK, Defaults, Indices

_FARTHEST_SCORE, _UNDER_ONE = 13.0, np.float32(1 - 2.0**-24)
_STEPS_A_PERIOD = 4
_CELLS_AT_ONCE = 2**20


@bare_kernel
def draw_normal_latents(
    stream: Words, defaults: Defaults, highest: Floats, deviation: Floats, mixing: Floats, scores: Floats
) -> None:
    """Replace each default's score by its latent variable.

    `highest` and `deviation` are each obligor's threshold and the deviation of its own normal. `mixing`, (scenario,),
    is the t copula's multiplier of the thresholds. The own normal is drawn under the score, by inversion in single
    precision.
    """
    words, chances, normals = scratch(CHUNK, np.uint64), scratch(CHUNK, np.float32), scratch(CHUNK, np.float32)
    for start in range(0, len(scores), CHUNK):
        part, obligors, scenarios = scores[start : start + CHUNK], defaults.obligor[start:], defaults.scenario[start:]
        fill(stream, words, len(part))
        for i in range(len(part)):
            normals[i] = lesser(greater(part[i], -_FARTHEST_SCORE), _FARTHEST_SCORE)
        single_normal_cdfs(normals[: len(part)], chances)
        for i in range(len(part)):
            chances[i] = lesser(chances[i] * np.float32(uniform(words[i])), _UNDER_ONE)
        single_normal_quantiles(chances[: len(part)], normals)
        for i in range(len(part)):
            depth = greater(part[i] - normals[i], 0.0)
            part[i] = highest[obligors[i]] - depth * deviation[obligors[i]] / mixing[scenarios[i]]


@bare_kernel
def draw_uniform_latents(stream: Words, defaults: Defaults, highest: Floats, poisson: bool, scores: Floats) -> None:
    """Replace each default's score by its uniform number over the factors' multiplier, which compares with a PD."""
    words = scratch(CHUNK, np.uint64)
    for start in range(0, len(scores), CHUNK):
        part, obligors = scores[start : start + CHUNK], defaults.obligor[start:]
        fill(stream, words, len(part))
        for i in range(len(part)):
            part[i] = highest[obligors[i]] * uniform(words[i]) / (part[i] if part[i] > 1 and not poisson else 1.0)


@bare_kernel
def default_facilities(
    defaults: Defaults, latents: Floats, first_facility: Indices, last: Floats, out: tuple[Indices, Indices, Floats]
) -> int:
    """Write each facility that defaults, its scenario and its latent variable to `out`, and return their number.

    `first_facility` is (obligor + 1,), and `last` is each facility's last threshold. `out` has room for all the
    defaulters' facilities.
    """
    (facilities, scenarios, own_latents), written = out, np.uint64(0)
    for i in range(len(latents)):
        obligor, scenario, latent = defaults.obligor[i], defaults.scenario[i], latents[i]
        for facility in range(first_facility[obligor], first_facility[obligor + np.uint32(1)]):
            facilities[written], scenarios[written], own_latents[written] = facility, scenario, latent
            written += np.uint64(latent <= last[facility])
    return np.int64(written)  # type: ignore[return-value]


class PeriodGuide(NamedTuple):
    """The range of each kind's thresholds is cut into equal steps, and the guide says where to start looking."""

    rows: Floats  # (kind, 1 + period): the steps to a unit, and the thresholds. The last is infinite.
    first_place: NDArray[np.uint16]  # (kind, step): no latent variable in this step stops sooner in the row.


def period_guide(thresholds: Floats) -> PeriodGuide:
    """`thresholds`, (kind, period), are finite and never fall. Steps are counted from the first."""
    steps = _STEPS_A_PERIOD * thresholds.shape[1]
    scale = (steps - 1) / np.maximum(thresholds[:, -1] - thresholds[:, 0], 1e-9)
    first_place, at_once = np.empty((len(thresholds), steps), np.uint16), max(_CELLS_AT_ONCE // steps, 1)
    for start in range(0, len(thresholds), at_once):
        part = thresholds[kinds := slice(start, start + at_once), :-1]
        # The kernel finds a step by the same arithmetic, so a threshold in an earlier step is under the variable.
        step = np.clip((part - part[:, :1]) * scale[kinds, None], 0, steps - 1).astype(np.int64)
        counts = np.bincount((step + steps * np.arange(len(part))[:, None]).ravel(), minlength=len(part) * steps)
        first_place[kinds] = 1 + counts.reshape(-1, steps).cumsum(axis=1) - counts.reshape(-1, steps)
    return PeriodGuide(np.column_stack([scale, thresholds[:, :-1], np.full(len(scale), np.inf)]), first_place)


@bare_kernel
def default_periods(facilities: Indices, latents: Floats, guide: PeriodGuide, kinds: Indices, periods: Indices) -> None:
    """Write each default's period, which is the last if no other will do. `kinds` holds each facility's."""
    (rows, first_place), one = guide, np.uint64(1)
    last_step = first_place.shape[1] - 1.0
    for i in range(len(latents)):
        kind, latent = kinds[facilities[i]], latents[i]
        step = lesser(greater((latent - rows[kind, 1]) * rows[kind, 0], 0.0), last_step)
        place = np.uint64(first_place[kind, np.uint64(np.int64(step))])
        # One move nearly always settles it. Adding the comparison avoids a branch that cannot be predicted.
        place += np.uint64(rows[kind, place] < latent)
        while rows[kind, place] < latent:
            place += one
        periods[i] = place - one

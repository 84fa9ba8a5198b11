"""These kernels find the facilities that default with an obligor, and their periods, from its latent variable."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from npi_dist.arrays import Floats
from npi_dist.kernels.callees import inline
from npi_dist.kernels.instructions import greater, lesser
from npi_dist.kernels.jit import bare_kernel
from npi_dist.kernels.thinning import Defaults, Indices

_STEPS_A_PERIOD = 4
_CELLS_AT_ONCE = 2**20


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


@inline
def _period(guide: PeriodGuide, kind: np.uint32, latent: float) -> np.uint32:
    """Return the first period whose threshold the variable does not exceed, or else the last."""
    (rows, first_place), one = guide, np.uint64(1)
    step = lesser(greater((latent - rows[kind, 1]) * rows[kind, 0], 0.0), first_place.shape[1] - 1.0)
    place = np.uint64(first_place[kind, np.uint64(np.int64(step))])
    # One move nearly always settles it. Adding the comparison avoids a branch that cannot be predicted.
    place += np.uint64(rows[kind, place] < latent)
    while rows[kind, place] < latent:
        place += one
    return np.uint32(place - one)


@bare_kernel
def default_periods(facilities: Indices, latents: Floats, guide: PeriodGuide, kinds: Indices, periods: Indices) -> None:
    """Write the period of each default of an obligor that is one facility. `kinds` holds each facility's."""
    for i in range(len(latents)):
        periods[i] = _period(guide, kinds[facilities[i]], latents[i])


@bare_kernel
def default_facilities(
    defaults: Defaults,
    latents: Floats,
    by_facility: tuple[Indices, Floats, Indices],
    guide: PeriodGuide | None,
    out: tuple[Indices, Indices, Indices],
) -> int:
    """Write each facility that defaults, its scenario and its period to `out`, and return their number.

    `by_facility` holds each obligor's first facility, (obligor + 1,), and each facility's last threshold and kind.
    `out` has room for all the defaulters' facilities. Without a guide, the periods are left as they are.
    """
    (first_facility, last, kinds), (facilities, scenarios, periods), written = by_facility, out, np.uint64(0)
    for i in range(len(latents)):
        obligor, scenario, latent = defaults.obligor[i], defaults.scenario[i], latents[i]
        dated_kind, period = -1, np.uint32(0)
        for facility in range(first_facility[obligor], first_facility[obligor + np.uint32(1)]):
            facilities[written], scenarios[written] = facility, scenario
            if guide is not None:
                if kinds[facility] != dated_kind:  # An obligor's facilities are mostly of one kind.
                    dated_kind, period = np.int64(kinds[facility]), _period(guide, kinds[facility], latent)
                periods[written] = period
            written += np.uint64(latent <= last[facility])
    return np.int64(written)  # type: ignore[return-value]

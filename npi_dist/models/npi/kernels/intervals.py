"""An interval table finds the interval that a number falls in, in constant time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from npi_dist.arrays import Floats
from npi_dist.kernels.callees import inline
from npi_dist.kernels.instructions import greater, lesser


class IntervalTable(NamedTuple):
    """The edges are sorted, and for each of many equal steps the guide says where to start looking among them."""

    edges: Floats  # ends with +inf
    guide: NDArray[np.int32]
    origin: float
    steps_per_unit: float


def interval_table(edges: Floats, low: float, high: float) -> IntervalTable:
    """Build a table that is right everywhere, and quick between `low` and `high`."""
    steps = max(4096, 8 * len(edges))
    steps_per_unit = steps / (high - low)
    step_of_edge = np.clip((edges - low) * steps_per_unit, 0, steps - 1).astype(np.int64)
    guide = np.searchsorted(step_of_edge, np.arange(steps)).astype(np.int32)
    return IntervalTable(np.append(edges, np.inf), guide, float(low), steps_per_unit)


@inline
def locate(intervals: IntervalTable, x: float) -> int:
    """Return the number of edges that are at most `x`."""
    step = lesser(greater((x - intervals.origin) * intervals.steps_per_unit, 0.0), len(intervals.guide) - 1.0)
    interval = np.uint64(intervals.guide[np.uint64(np.int64(step))])
    while intervals.edges[interval] <= x:
        interval += np.uint64(1)
    return np.int64(interval)  # type: ignore[return-value]

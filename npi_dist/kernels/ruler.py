"""Which interval a number falls in, in constant time."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from npi_dist.kernels.jit import Floats, inline


class Ruler(NamedTuple):
    """Sorted edges, with a guide that says where to start looking in each of many equal steps."""

    edges: Floats  # ends with +inf
    guide: NDArray[np.int32]
    origin: float
    steps_per_unit: float


def new_ruler(edges: Floats, low: float, high: float) -> Ruler:
    """A ruler that is right everywhere, and quick between `low` and `high`."""
    steps = max(4096, 8 * len(edges))
    steps_per_unit = steps / (high - low)
    step_of_edge = np.clip((edges - low) * steps_per_unit, 0, steps - 1).astype(np.int64)
    guide = np.searchsorted(step_of_edge, np.arange(steps)).astype(np.int32)
    return Ruler(np.append(edges, np.inf), guide, float(low), steps_per_unit)


@inline
def locate(ruler: Ruler, x: float) -> int:
    """How many edges are at most `x`."""
    step = min(max((x - ruler.origin) * ruler.steps_per_unit, 0.0), len(ruler.guide) - 1.0)
    interval = np.uint64(ruler.guide[np.uint64(np.int64(step))])
    while ruler.edges[interval] <= x:
        interval += np.uint64(1)
    return np.int64(interval)  # type: ignore[return-value]

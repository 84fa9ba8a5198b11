"""Correlated factors are sums of independent ones. A BLAS would not give the same bits on every machine."""

from npi_dist.arrays import Floats
from npi_dist.kernels.instructions import multiply_add
from npi_dist.kernels.jit import bare_kernel

_SCENARIOS = 256  # So many of each factor's draws stay in the cache together.


@bare_kernel
def correlate(root: Floats, independent: Floats, out: Floats) -> None:
    """Add the product of `root` and `independent`, (factor, scenario), to `out`."""
    for start in range(0, independent.shape[1], _SCENARIOS):
        for row in range(len(root)):
            sums = out[row, start : start + _SCENARIOS]
            for column in range(root.shape[1]):
                weight, draws = root[row, column], independent[column, start : start + _SCENARIOS]
                for s in range(len(sums) if weight else 0):
                    sums[s] = multiply_add(weight, draws[s], sums[s])

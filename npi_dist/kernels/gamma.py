"""NumPy is slow to draw a gamma variable whose shape is under 1, which a factor's usually is."""

import math

import numpy as np

from npi_dist.arrays import Floats
from npi_dist.kernels.jit import bare_kernel


def draw_gammas(rng: np.random.Generator, shape: float, mean: float, out: Floats) -> None:
    """Fill `out` with gamma variables.

    A small shape's is exactly one of the shape plus 1, times a uniform number to the power of 1 over the shape.
    """
    rng.standard_gamma(shape + 1 if shape < 1 else shape, out=out)
    if shape < 1:
        _shrink(out, rng.standard_exponential(len(out)), -1 / shape)
    out *= mean / shape


@bare_kernel
def _shrink(values: Floats, exponentials: Floats, rate: float) -> None:
    """NumPy's own exponential function would not give the same bits on every processor."""
    for i in range(len(values)):
        values[i] *= math.exp(rate * exponentials[i])

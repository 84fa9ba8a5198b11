"""Standard exponentials are drawn many at a time, as logarithms of uniform numbers."""

import numpy as np

from npi_dist.arrays import Floats, Words
from npi_dist.kernels.callees import inline, routine
from npi_dist.kernels.instructions import polynomial
from npi_dist.kernels.normal import split_logarithm
from npi_dist.kernels.random_bits import uniform

SPARE_BITS = 20  # An exponential leaves so many of its word's low bits for another use.
_TOP, _MIDDLE = ~np.uint64(2**SPARE_BITS - 1), np.uint64(2 ** (SPARE_BITS - 1))
_MINUS_TWO_ARTANH = tuple(-2 / odd for odd in range(11, 0, -2))  # This series has a relative error under 1e-10.


@inline
def _finish(whole: float, ratio: float) -> float:
    return float(ratio * polynomial(ratio * ratio, _MINUS_TWO_ARTANH) - whole)


@inline
def minus_log(x: float) -> float:
    whole, ratio = split_logarithm(x)
    return _finish(whole, ratio)


@routine
def exponentials(words: Words, waits: Floats, ratios: Floats) -> None:
    """Write a standard exponential to `waits` for each word, from its top 44 bits."""
    # Two short loops keep the processor busier than one long one.
    for i in range(len(words)):
        waits[i], ratios[i] = split_logarithm(uniform(words[i] & _TOP | _MIDDLE))
    for i in range(len(words)):
        waits[i] = _finish(waits[i], ratios[i])

"""Walker's alias method draws from a finite distribution with one random word and one look-up.

A table's length is a power of two. The low bits of a word pick a slot. The slot's entry holds its alias in the same low
bits, and the probability of keeping the slot in the others.
"""

import numpy as np

from npi_dist.arrays import Floats, Integers, Words
from npi_dist.kernels.callees import inline
from npi_dist.kernels.instructions import greater, lesser
from npi_dist.kernels.jit import bare_kernel


@bare_kernel
def build_alias(weights: Floats, table: Words, queue: Integers) -> None:
    """Fill `table` by Vose's method. `weights` is overwritten, and `queue` is scratch of the same length."""
    size = len(table)
    total = 0.0
    for slot in range(size):
        total += weights[slot]
    light, heavy = 0, size  # Light slots fill the queue from its front, and heavy ones from its back.
    for slot in range(size):
        weights[slot] *= size / total
        table[slot] = slot
        if weights[slot] < 1:
            queue[light] = slot
            light += 1
        else:
            heavy -= 1
            queue[heavy] = slot
    served, spare = 0, weights[queue[lesser(heavy, size - 1)]]  # The present donor has so much left.
    while served < heavy < size:
        taker, donor = np.uint64(queue[np.uint64(served)]), np.uint64(queue[np.uint64(heavy)])
        table[taker] = (np.uint64(weights[taker] * 2.0**64) & ~np.uint64(size - 1)) | donor
        served, spare = served + 1, (spare - 1) + weights[taker]
        if spare < 1:
            weights[donor], heavy = greater(spare, 0.0), heavy + 1
            spare = weights[queue[lesser(heavy, size - 1)]]


@inline
def draw_alias(table: Words, start: int, size: int, word: np.uint64) -> int:
    """Draw a slot, from 0 to `size - 1`, from the table that begins at `table[start]`."""
    mask = np.uint64(size - 1)
    slot = word & mask
    entry = table[np.uint64(start) + slot]
    keep = np.uint64(0) - np.uint64((word | mask) < entry)  # A mask avoids an unpredictable branch.
    return np.int64((slot & keep) | (entry & mask & ~keep))  # type: ignore[return-value]

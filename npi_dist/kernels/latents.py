"""These kernels draw the latent variables of obligors that are known to default.

An obligor is drawn at the highest of its facilities' thresholds. Given that it defaults, its latent variable is drawn
under that threshold, and each facility defaults in the first period whose own threshold the variable does not exceed.
"""

import numpy as np

from npi_dist.arrays import Floats, Words
from npi_dist.kernels.instructions import greater, lesser, scratch
from npi_dist.kernels.jit import bare_kernel
from npi_dist.kernels.random_bits import fill, uniform
from npi_dist.kernels.singles import single_normal_cdfs, single_normal_quantiles
from npi_dist.kernels.thinning import CHUNK, Defaults

_FARTHEST_SCORE, _UNDER_ONE = 13.0, np.float32(1 - 2.0**-24)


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

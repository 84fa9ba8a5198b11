"""The delta method for the expected loss, whose standard error must allow for the same draws serving every period.

To first order, a scenario with default rates D(t) moves the estimate of Σ a(t)·[μ(t) + k·σ(t)] by
Σ a(t)·[D(t) + k·(D(t)² − 2·μ(t)·D(t)) / (2·σ(t))], less a constant. Blocks tally that number, and its standard error
is the estimate's. The μ and σ in it are the copula's own, by quadrature, so that they are known before the run. They
serve the standard error alone.
"""

import numpy as np
from scipy.special import ndtri

from npi_dist.kernels.jit import Floats
from npi_dist.models.npi.structure import DEVIATIONS, Structure, stressed_default_rate


def thresholds_of(cumulative_pd: Floats) -> Floats:
    """Latent thresholds, finite even for PDs of 0 and 1."""
    return np.asarray(np.clip(ndtri(cumulative_pd), -60, 60))


def loss_per_step(structure: Structure, correlation: float) -> Floats:
    """The response to a lasting step in D, and in D², from each period on: (deal, case, period, 2, rating)."""
    mean, std = default_rate_moments(structure, correlation)
    weight = structure.uninsured_loss[:, None] * (stressed_default_rate(mean, std) < 1)
    half_inverse = np.divide(0.5, std, out=np.zeros_like(std), where=std > 1e-12)
    of_square = weight * DEVIATIONS[:, None] * half_inverse[:, :, None]
    by_period = np.stack([weight - 2 * mean[:, :, None] * of_square, of_square], axis=2)
    return np.ascontiguousarray(np.cumsum(by_period[..., ::-1], axis=-1)[..., ::-1].transpose(0, 1, 4, 2, 3))


def default_rate_moments(structure: Structure, correlation: float) -> tuple[Floats, Floats]:
    """The mean and the standard deviation: each (deal, case, period)."""
    pd = structure.cumulative_pd
    covariance = _default_covariance(thresholds_of(pd), correlation)
    on_curve = structure.curve[..., None] == np.arange(len(pd))
    share = np.einsum("di,dcik->dck", structure.share, on_curve)
    square = np.einsum("di,dcik->dck", structure.share**2, on_curve)
    own_excess = pd * (1 - pd) - np.einsum("kkt->kt", covariance)
    variance = np.einsum("dck,dcl,klt->dct", share, share, covariance) + np.einsum("dck,kt->dct", square, own_excess)
    return np.einsum("dck,kt->dct", share, pd), np.sqrt(np.maximum(variance, 0))


def _default_covariance(thresholds: Floats, correlation: float) -> Floats:
    """Between two insurers' default indicators, (curve, curve, period), by Sheppard's integral over the angle."""
    h, k = thresholds[:, None], thresholds[None, :]
    half_range = np.arcsin(correlation) / 2
    total = np.zeros((len(thresholds), *thresholds.shape))
    for node, weight in zip(*np.polynomial.legendre.leggauss(32), strict=True):
        angle = half_range * (1 + node)
        total += weight * np.exp(-(h * h + k * k - 2 * h * k * np.sin(angle)) / (2 * np.cos(angle) ** 2))
    return np.asarray(total * half_range / (2 * np.pi))

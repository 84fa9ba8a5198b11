"""Exact laws by quadrature and convolution. They share no code with the product."""

from itertools import product

import numpy as np
from scipy import integrate, stats


def consortium_law(units, pds, correlation):
    """The probability of each sum of the insurers' whole `units`, under the Gaussian copula."""
    factor = np.linspace(-12, 12, 2401)
    law = np.zeros((len(factor), sum(units) + 1))
    law[:, 0] = stats.norm.pdf(factor) * (factor[1] - factor[0])
    for unit, pd in zip(units, pds, strict=True):
        p = stats.norm.cdf((stats.norm.ppf(pd) - np.sqrt(correlation) * factor) / np.sqrt(1 - correlation))[:, None]
        law = law * (1 - p) + np.roll(law, unit, axis=1) * p
    return law.sum(axis=0)


def cell_probabilities(cuts, loadings, nodes=40):
    """The probability of each combination of the intervals in which Gaussian latent variables can lie.

    Variable j has unit variance, `loadings[j]` on independent factors, and intervals that end at the probabilities
    `cuts[j]`. The result has an axis for each variable.
    """
    loadings = np.array(loadings, float)
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    factors = np.array(list(product(points, repeat=loadings.shape[1])))
    joint = np.prod(list(product(weights / weights.sum(), repeat=loadings.shape[1])), axis=1)
    for ends, row in zip(cuts, loadings, strict=True):
        limits = stats.norm.ppf([0, *ends, 1])[:, None]
        joint = joint[..., None, :] * np.diff(stats.norm.cdf(limits, factors @ row, np.sqrt(1 - row @ row)), axis=0)
    return joint.sum(axis=-1)


def tail_of(values, probabilities, level):
    """The quantile; and each outcome's weight in the mean of the worst 1 - level, ties sharing alike."""
    order = np.argsort(values)
    quantile = values[order][np.searchsorted(probabilities[order].cumsum(), level)]
    at, beyond = np.isclose(values, quantile), ~np.isclose(values, quantile) & (values > quantile)
    part = (1 - level - probabilities[beyond].sum()) / probabilities[at].sum()
    return quantile, probabilities * (beyond + part * at) / (1 - level)


def default_count_law(contracts, pd, weight, variance):
    """The probability of each number of defaults, with a gamma factor."""

    def given(u):
        factor = stats.gamma.ppf(u, 1 / variance, scale=variance)
        return stats.binom.pmf(np.arange(contracts + 1), contracts, min(1, pd * (weight * factor + 1 - weight)))

    return integrate.quad_vec(given, 0, 1, epsabs=1e-8)[0]


def moments_of(values, probabilities):
    """The mean, the standard deviation and the kurtosis."""
    mean = probabilities @ values
    variance = probabilities @ (values - mean) ** 2
    return mean, np.sqrt(variance), probabilities @ (values - mean) ** 4 / variance**2

"""Exact laws by quadrature and convolution. They share no code with the product."""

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

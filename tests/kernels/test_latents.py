"""The latent variable of an obligor that is known to default, and the period that it gives."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from npi_dist.kernels.latents import draw_normal_latents
from npi_dist.kernels.periods import default_periods, period_guide
from npi_dist.kernels.random_bits import fill, new_stream
from npi_dist.kernels.singles import single_normal_cdfs, single_normal_quantiles
from npi_dist.kernels.thinning import CHUNK, Defaults


@pytest.mark.parametrize("score", [-11, -8, -3, -1, 0, 1, 6, 40])
def test_it_is_a_normal_cut_off_at_the_score(score):
    count, stream = 200_000, new_stream(np.random.default_rng(0))
    latents, first = np.full(count, float(score)), np.zeros(count, np.uint32)
    draw_normal_latents(stream, Defaults(first, first), np.array([float(score)]), np.ones(1), np.ones(1), latents)
    assert stats.kstest(latents, stats.truncnorm(-np.inf, score).cdf).pvalue > 1e-3


def test_the_chance_under_each_latent_variable_is_within_the_manuals_bound_of_its_uniform_number():
    count, stream = 400 * CHUNK, new_stream(np.random.default_rng(1))
    scores, words = np.linspace(-11, 9, count), np.empty(count, np.uint64)
    fill(stream.copy(), words, count)
    latents, each = scores.copy(), np.arange(count, dtype=np.uint32)
    draw_normal_latents(stream, Defaults(each, each), scores, np.ones(count), np.ones(count), latents)
    wanted = ((words >> 12) + 0.5) * 2.0**-52 * stats.norm.cdf(scores)
    assert np.all(np.abs(stats.norm.cdf(latents) / wanted - 1) < 1e-6 * (2 + stats.norm.ppf(wanted) ** 2))


def test_the_normal_law_and_its_quantiles_hold_their_bounds_in_single_precision():
    scores = np.linspace(-12.8, 12.8, 10**6, dtype=np.float32)
    single_normal_cdfs(scores, chances := np.empty_like(scores))
    assert np.all(np.abs(chances / stats.norm.cdf(scores.astype(float)) - 1) < 2.5e-7 * (2 + scores**2))
    chances = chances[chances < 1]
    single_normal_quantiles(chances, found := np.empty_like(chances))
    exact = stats.norm.ppf(chances.astype(float))
    assert np.all(np.abs(found - exact) < 3e-7 * (2 + np.abs(exact)))


@given(st.integers(0, 2**32), st.sampled_from([2, 3, 20, 1200]), st.sampled_from([0, 1e-12, 1, 1e30]))
def test_a_default_falls_in_the_first_period_whose_threshold_it_does_not_exceed(seed, periods, spread):
    rng = np.random.default_rng(seed)
    rises = spread * rng.lognormal(0, 3, (5, periods)) * (rng.random((5, periods)) < 0.7)
    thresholds = rises.cumsum(axis=1) - rng.normal(2, 1, (5, 1))
    kinds, facilities = rng.integers(0, 5, 9, dtype=np.uint32), rng.integers(0, 9, 300, dtype=np.uint32)
    own = thresholds[kinds[facilities]]
    on_edges = own[np.arange(300), rng.integers(0, periods, 300)]
    for latents in (on_edges, np.nextafter(on_edges, np.inf), on_edges - spread * rng.lognormal(0, 3, 300)):
        default_periods(facilities, latents, period_guide(thresholds), kinds, found := np.empty_like(facilities))
        np.testing.assert_array_equal(found, (own < np.minimum(latents, own[:, -1])[:, None]).sum(axis=1))

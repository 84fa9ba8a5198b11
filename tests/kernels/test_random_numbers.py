import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import ERRORS, assert_frequencies, assert_sampled

from npi_dist.kernels.gamma import draw_gammas
from npi_dist.kernels.normal import normal_quantiles
from npi_dist.kernels.random_bits import GRAIN, LANES, fill, new_stream, next_word, uniform
from npi_dist.models.creditriskplus.kernels.lognormal import add_lognormal_sums, lognormals
from npi_dist.models.npi.kernels.intervals import interval_table, locate


def numpy_words(state, count):
    generator = np.random.SFC64()
    generator.state = generator.state | {"state": {"state": np.array(state, np.uint64)}}
    return generator.random_raw(count)


def stream_of(seed):
    return new_stream(np.random.default_rng(seed))


def test_every_lane_gives_numpys_sfc64_sequence():
    stream = stream_of(1)
    start, words = stream.copy(), np.empty((2, 3 * GRAIN), np.uint64)
    for part in words:
        fill(stream, part, len(part))
    for lane, found in enumerate(words.reshape(-1, LANES).T):
        assert np.array_equal(found, numpy_words([*start[lane : 3 * LANES : LANES], 1], len(found)))
    assert [next_word(stream) for _ in range(50)] == numpy_words(start[-4:], 50).tolist()


def test_uniforms_never_reach_0_or_1():
    assert (uniform(np.uint64(0)), uniform(np.uint64(2**64 - 1))) == (2.0**-53, 1 - 2.0**-53)


def test_normal_quantiles_match_scipy_far_into_both_tails():
    p = np.concatenate([np.linspace(0, 1, 100_001)[1:-1], np.logspace(-299, -1, 5000), 1 - np.logspace(-16, -1, 500)])
    found = np.empty_like(p)
    normal_quantiles(p, found, len(p))
    np.testing.assert_allclose(found, special.ndtri(p), rtol=1e-14, atol=1e-15)


@pytest.mark.parametrize("sigma", [0.1, 0.7, 5.0])
def test_single_precision_lognormals_match_double_precision(sigma):
    rng, pairs = np.random.default_rng(2), 400_000
    high, low = rng.integers(0, 2**32, (2, pairs), dtype=np.uint32)
    high[:4000] >>= rng.integers(0, 32, 4000, dtype=np.uint32)  # the far tail
    high[0] = low[0] = 0
    found = np.empty(2 * pairs, np.float32)
    lognormals(np.concatenate([high, low]).view(np.uint64), sigma, found.copy(), found)

    u = ((high & 0x7FFFFFFF) * 512.0 + (low & 511) + 0.5) / 2**40
    radius, angle = np.sqrt(-2 * np.log(u)), ((low.view(np.int32) >> 9) + 0.5) / 2**23 * np.pi
    normal = np.concatenate([radius * np.sin(angle), np.where(high >> 31, -1, 1) * radius * np.cos(angle)])
    error = np.log(found.astype(float)) - sigma * normal
    # A single-precision u near 1 blurs a small radius, by at most 2.5e-4 and as often up as down.
    assert np.all(np.abs(error) <= 3e-7 + sigma * (2e-6 + 1e-7 / np.tile(radius, 2)))
    assert abs(error.mean()) < 1e-7
    assert 7.5 < radius.max() < 7.6


def test_lognormal_tails():
    draws, limits = 20_000_000, np.array([-5, -4, -3, -1, 0, 1, 2, 3, 4, 5])
    amounts = np.zeros(draws)
    add_lognormal_sums(stream_of(3), np.ones(draws, np.int64), 1.0, 1.0, amounts)
    assert_frequencies([np.mean(amounts > np.exp(limit)) for limit in limits], stats.norm.sf(limits), draws)


@pytest.mark.parametrize("count", [2, 37, 5000])
def test_sums_are_of_independent_amounts(count):
    size, law = 20_000_000 // max(count, 20), stats.lognorm(0.5, scale=3)
    sums = np.zeros(size)
    add_lognormal_sums(stream_of(count), np.full(size, count), 3.0, 0.5, sums)
    standard = (sums - count * law.mean()) / np.sqrt(count * law.var())
    assert_sampled(standard.mean(), 0, size**-0.5, cap=0.02)
    assert_sampled(standard.var(), 1, np.sqrt((2 + law.stats("k") / count) / size), cap=0.03)
    assert_sampled([np.mean(standard[lag:] * standard[:-lag]) for lag in (1, 2, 16, 512)], 0, size**-0.5, cap=0.02)


@given(st.lists(st.integers(0, 5000), min_size=1, max_size=40))
def test_each_sum_has_its_count_of_amounts(counts):
    sums = np.ones(len(counts))
    add_lognormal_sums(stream_of(0), np.array(counts), -2.0, 0.0, sums)
    assert sums.tolist() == [1 - 2 * count for count in counts]


@given(st.lists(st.floats(-20, 20), min_size=1, unique=True), st.lists(st.floats(-100, 100)))
def test_a_ruler_agrees_with_a_binary_search(edges, others):
    edges = np.sort(edges)
    ruler = interval_table(edges, -7, 3)
    points = [*edges, *np.nextafter(edges, -np.inf), *others]
    assert [locate(ruler, x) for x in points] == np.searchsorted(edges, points, "right").tolist()


@pytest.mark.parametrize("shape", [0.02, 0.1, 0.5, 0.999, 1, 2.5, 1e4])
def test_gammas_have_their_law(shape):
    draw_gammas(np.random.default_rng(0), shape, 3, draws := np.empty(300_000))
    assert stats.kstest(draws, stats.gamma(shape, scale=3 / shape).cdf).pvalue > 1e-3
    assert abs(draws.mean() - 3) < ERRORS * 3 / np.sqrt(shape * len(draws)) < 0.2

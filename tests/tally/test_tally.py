import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from support import assert_sampled

from npi_dist.tally.binning import Binning
from npi_dist.tally.statistics import moment_statistics, tail_statistics
from npi_dist.tally.tally import Merger, Tally, batches

LEVELS = [0.001, 0.5, 0.95, 0.975, 0.999]
FINE = Binning.choose(fine=True, near_zero=1)


def tally_of(sample, parts=1, binning=FINE):
    pieces = np.array_split(np.asarray(sample, float), min(parts, len(sample)))
    return Merger([binning])(Tally.of_sample(piece, binning) for piece in pieces)


def sample_tail(sample):
    quantiles = np.sort(sample)[[math.ceil(Fraction(str(level)) * len(sample)) - 1 for level in LEVELS]]
    excess = np.array([np.maximum(np.array(sample) - quantile, 0).mean() for quantile in quantiles])
    return quantiles, quantiles + excess / (1 - np.array(LEVELS))


def test_shortfall_on_a_discrete_law_counts_only_the_tail():
    tail = tail_statistics(tally_of([0] * 988 + [100] * 12), [FINE], [0.95])
    assert (tail["quantile"].item(), tail["shortfall"].item()) == (0, 24)


def test_a_level_on_a_step_takes_the_least_value():
    assert tail_statistics(tally_of(range(1, 101)), [FINE], [0.07, 0.55, 0.95])["quantile"].tolist() == [[7, 55, 95]]


@given(st.lists(st.sampled_from([-5.5, 0, 0.1, 1e6, 1e6 + 1, 1e6 + 2]), min_size=1, max_size=200), st.integers(1, 9))
def test_few_values_stay_exact_however_close(sample, parts):
    tail, (quantiles, shortfalls) = tail_statistics(tally_of(sample, parts), [FINE], LEVELS), sample_tail(sample)
    assert tail["quantile"][0].tolist() == quantiles.tolist()
    np.testing.assert_allclose(tail["shortfall"][0], shortfalls, rtol=1e-11, atol=1e-9)


@given(st.integers(0, 99), st.integers(1, 12), st.sampled_from([(True, 0.0005), (False, 0.01)]), st.floats(-6, 12))
def test_many_values_keep_their_precision(seed, parts, precision, log_size):
    (fine, tolerance), rng, size = precision, np.random.default_rng(seed), 10**log_size
    sample = size * (rng.lognormal(0, 1.5, 30_000) - rng.lognormal(0, 1, 30_000)) * (rng.random(30_000) < 0.8)
    binning = Binning.choose(fine=fine, near_zero=size)
    tally = tally_of(sample, parts, binning)
    tail, (quantiles, shortfalls) = tail_statistics(tally, [binning], LEVELS), sample_tail(sample)
    assert np.all(np.abs(tail["quantile"] - quantiles) <= tolerance * np.maximum(np.abs(quantiles), size))
    np.testing.assert_allclose(tail["shortfall"][0], shortfalls, rtol=tolerance)
    assert tally.weights.sum() == len(sample)
    assert np.all(np.diff(tally.values) > 0)
    assert len(tally.values) <= 2 * binning.most_entries(np.abs(sample).max())


@given(st.integers(0, 99), st.integers(1, 50), st.sampled_from([0, 1e7]))
def test_merged_moments_are_the_samples_even_far_from_zero(seed, parts, offset):
    sample = np.random.default_rng(seed).gamma(0.5, 2, 500)
    found = moment_statistics(tally_of(sample + offset, parts))
    expected = [sample.mean() + offset, sample.std(), stats.skew(sample), stats.kurtosis(sample, fisher=False)]
    np.testing.assert_allclose([found[name].item() for name in ("mean", "std", "skewness", "kurtosis")], expected, 1e-7)
    assert found["mean_se"] == pytest.approx(sample.std() / math.sqrt(500))


def test_a_constant_has_no_skewness():
    found = moment_statistics(tally_of([0.1] * 1000, parts=7))
    assert (found["mean"], found["std"]) == (0.1, 0)
    assert np.isnan([found["skewness"], found["kurtosis"]]).all()


def test_intervals_cover_the_true_quantile_95_times_in_100():
    runs, truth = 2000, stats.expon.ppf(0.95)
    samples = np.random.default_rng(0).exponential(size=(runs, 4000))
    tail = tail_statistics(Tally.side_by_side([tally_of(sample) for sample in samples]), [FINE] * runs, [0.95])
    covered = np.mean((tail["quantile_low"] <= truth) & (truth <= tail["quantile_high"]))
    assert_sampled(covered, 0.95, math.sqrt(0.95 * 0.05 / runs), cap=0.005)


@pytest.mark.parametrize("size", [-1000.3, 0.3, 1000.3])
def test_an_interval_narrower_than_a_bin_still_covers(size):
    sample = size * (1 + np.linspace(0, 1e-3, 100_001))
    tail = tail_statistics(tally_of(sample, parts=3), [FINE], LEVELS)
    truth = np.quantile(sample, LEVELS)
    assert np.all((tail["quantile_low"] <= truth) & (truth <= tail["quantile_high"]))
    assert np.all(tail["quantile_high"] - tail["quantile_low"] <= 0.001 * max(abs(size), 1))


def test_interval_ends_are_the_binomial_order_statistics_or_unbounded():
    tail = tail_statistics(tally_of(range(1, 101)), [FINE], [0.01, 0.5, 0.99])
    assert tail["quantile_low"].tolist() == [[-np.inf, 40, 97]]  # 40 to 61 is the textbook interval for a median
    assert tail["quantile_high"].tolist() == [[4, 61, np.inf]]


@given(st.integers(1, 10**4), st.integers(1, 10**3))
def test_batches_cover_the_scenarios(scenarios, most):
    sizes = list(batches(scenarios, most))
    assert sum(sizes) == scenarios
    assert 0 < min(sizes) <= max(sizes) <= most

"""A pool's histogram holds only its tail, and that changes none of the tail's figures."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from npi_dist.tally.binning import Binning
from npi_dist.tally.statistics import tail_statistics
from npi_dist.tally.tally import Merger, Tally, floor_under

BINNING = Binning.choose(fine=True, near_zero=1e-3)


@settings(max_examples=25)
@given(st.integers(0, 1000), st.sampled_from([0.9, 0.99]), st.sampled_from([0.005, 0.3, 1]), st.integers(0, 9))
def test_the_tail_is_that_of_the_sorted_sample(seed, level, share, decimals):
    rng = np.random.default_rng(seed)
    blocks = (rng.lognormal(2, 1, (3, 20_000)) * (rng.random((3, 20_000)) < share)).round(decimals)
    tallies = (Tally.of_sample(each, BINNING, floor=floor_under(level, each, BINNING, None)) for each in blocks)
    found = tail_statistics(Merger([BINNING])(tallies), [BINNING], [level], None)
    ordered, beyond = np.sort(blocks, axis=None), round(60_000 * (1 - level))
    np.testing.assert_allclose(found["quantile"], ordered[-beyond - 1], rtol=5e-4)
    np.testing.assert_allclose(found["shortfall"], ordered[-beyond:].mean(), rtol=5e-4)


def test_one_gain_among_zeros_is_not_lumped_with_them_wherever_it_lies():
    for place in range(8):
        sample = np.zeros(100_000)
        sample[place] = -5
        tally = Tally.of_sample(sample, BINNING, floor=floor_under(0.95, sample, BINNING, None))
        assert (tally.values.tolist(), tally.weights.tolist()) == ([-5, 0], [1, 99_999])

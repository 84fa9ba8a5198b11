import numpy as np
import pytest

from npi_dist.tally.binning import Binning
from npi_dist.tally.sparse import shortfall_parts, tally_of_jumps, tally_of_part
from npi_dist.tally.statistics import moment_statistics, tail_statistics
from npi_dist.tally.tally import Tally

COARSE = Binning.choose(fine=False, near_zero=1)


@pytest.mark.parametrize(("values", "precision"), [(50, 0), (5000, 0.01)], ids=["kept", "pooled"])
def test_jumps_against_the_whole_sample(values, precision):
    rng = np.random.default_rng(0)
    period, size = rng.integers(0, 3, 4000), rng.choice(1 + rng.exponential(10, values), 4000)
    sample = np.sort(np.vstack([size[:, None] * (period[:, None] <= np.arange(3)), np.zeros((6000, 3))]), axis=0)
    tally = tally_of_jumps(period, size, 10_000, [COARSE] * 3)
    np.testing.assert_allclose(moment_statistics(tally)["std"], sample.std(axis=0))
    quantiles = tail_statistics(tally, [COARSE] * 3, [0.5, 0.99])["quantile"]
    np.testing.assert_allclose(quantiles, sample[[4999, 9899]].T, rtol=precision)
    assert tally.pooled.tolist() == [precision > 0] * 3


def test_pooled_parts_of_a_shortfall_against_the_worst_scenarios():
    parts = np.random.default_rng(0).exponential([1, 3, 10], (100_000, 3))
    whole = parts.sum(axis=1)
    tail = tail_statistics(Tally.of_sample(whole, COARSE), [COARSE], [0.95])
    tallies = Tally.side_by_side([tally_of_part(part, whole, len(whole), COARSE) for part in parts.T])
    found = shortfall_parts(tallies, COARSE, np.array([0.95]), tail["quantile"][0], tail["shortfall"][0])
    np.testing.assert_allclose(found[:, 0], parts[np.argsort(whole)[-5000:]].mean(axis=0), rtol=0.01)
    assert found.sum() == pytest.approx(tail["shortfall"].item())

import numpy as np
import pytest

from npi_dist.credit.curves import PdCurves, built_in_curves
from npi_dist.credit.ratings import STRENGTHS


@pytest.mark.parametrize(
    ("strength", "years", "pd"),
    [
        ("aaa", 1, 0.00002),
        ("bbb", 1, 0.0024),
        ("aa+", 1, (0.00002 * 0.0001) ** 0.5),
        ("ccc", 1, 0.042 * 3.5),
        ("a", 10, 0.012),
        ("ccc-", 10, 0.807),
        ("a", 5, 0.004619),
    ],
)
def test_built_in_table(strength, years, pd):
    assert built_in_curves().at(strength, np.array([years])) == pytest.approx(pd, rel=1e-4)


def test_built_in_pds_rise_with_time_and_weakness():
    table = np.array([built_in_curves().at(strength, np.arange(1, 121) / 4) for strength in STRENGTHS])
    assert np.all(np.diff(table, axis=0) > 0)
    assert np.all(np.diff(table, axis=1) > 0)


def test_hazard_is_linear_from_zero_and_keeps_its_last_slope():
    curves = PdCurves(np.array([1.0, 3.0]), {"a": np.array([0.1, 0.5])})
    survival = [0.9**0.5, 0.9, (0.9 * 0.5) ** 0.5, 0.5 * 0.5 / 0.9]
    assert 1 - curves.at("a", np.array([0.5, 1, 2, 5])) == pytest.approx(survival)


def test_a_certain_default_stays_certain():
    curves = PdCurves(np.array([1.0, 2.0]), {"a": np.array([0.0, 1.0])})
    assert curves.at("a", np.array([1.0, 2.0, 3.0])).tolist() == [0, 1, 1]

import pytest
from hypothesis import given
from hypothesis import strategies as st

from npi_dist import Insurer
from npi_dist.credit.ratings import AGENCIES, STRENGTHS, notch_of, read_rating
from npi_dist.models.npi.insurers import strength_of

# Strength, AM Best, S&P and Fitch, Moody's.
FIGURE_7 = """aaa - AAA Aaa; aa+ - AA+ Aa1; aa A++ AA Aa2; aa- A+ AA- Aa3; a+ - A+ A1; a A A A2; a- A- A- A3;
bbb+ - BBB+ Baa1; bbb B++ BBB Baa2; bbb- B+ BBB- Baa3; bb+ - BB+ Ba1; bb B BB Ba2; bb- B- BB- Ba3; b+ - B+ B1;
b C++ B B2; b- C+ B- B3"""


@pytest.mark.parametrize("row", [row.split() for row in FIGURE_7.split(";")], ids=lambda row: row[0])
def test_figure_7(row):
    strength, am_best, letters, moodys = row
    for agency, rating in {"am_best": am_best, "sp": letters, "fitch": letters, "moodys": moodys}.items():
        if rating != "-":
            assert strength_of(Insurer(name="X", **{agency: rating}), 0.1, "base") == strength


@pytest.mark.parametrize(
    ("ratings", "share", "base", "downgrade"),
    [
        ({"sp": "A"}, 0.499, "a", "bbb"),
        ({"sp": "A"}, 0.5, "a-", "bbb-"),
        ({"sp": "A", "moodys": "NR"}, 0.5, "a-", "bbb-"),
        ({"sp": "A", "fitch": "A"}, 1, "a", "bbb"),
        ({"sp": "AA-", "moodys": "A1"}, 0.2, "a+", "bbb+"),
        ({"sp": "A+", "moodys": "A2"}, 0.2, "a", "bbb"),
        ({"sp": "A", "moodys": "A2", "fitch": "A-"}, 0.2, "a", "bbb"),
        ({"sp": "A", "moodys": "A3", "fitch": "A-"}, 0.2, "a-", "bbb-"),
        ({"pd_strength": "A", "sp": "B"}, 1, "a", "bbb"),
        ({"sp": "B-"}, 1, "ccc+", "ccc-"),
        ({"sp": "CCC-"}, 1, "ccc-", "ccc-"),
    ],
)
def test_figure_3(ratings, share, base, downgrade):
    insurer = Insurer(name="X", **ratings)
    assert (strength_of(insurer, share, "base"), strength_of(insurer, share, "downgrade")) == (base, downgrade)


@pytest.mark.parametrize(
    ("agency", "readings"),
    [
        ("sp", {"A+ *-": "A+", "AA- *+": "AA-", "BBB+ (CwNegative)": "BBB+", "BB+/Negative": "BB+", "AA-u": "AA-"}),
        ("fitch", {"A(EXP)": "A", "A-sf": "A-", "A–": "A-", "AAAsf": "AAA", " a+ ": "A+", "A/Watch Neg": "A"}),
        ("moodys", {"Baa1 STAB": "Baa1", "Baa3u": "Baa3", "(P)Baa1": "Baa1", "Aa3 (sf)": "Aa3", "BAA1": "Baa1"}),
        ("am_best", {"A (Excellent)": "A", "A- (Excellent) XV": "A-", "A u": "A", "A++ (Superior)": "A++"}),
        ("sp", {"A+/Stable/A-1": "A+", "AA-/A-1+": "AA-", "BBB/Negative/--": "BBB"}),
        ("sp", dict.fromkeys(["NR", "WR", "WD", "--", "n/a", "#N/A N/A", ""])),
    ],
)
def test_ratings_as_people_write_them(agency, readings):
    assert {text: read_rating(agency, text) for text in readings} == readings


@pytest.mark.parametrize(
    ("agency", "text", "why"),
    [
        ("am_best", "a+", "issuer credit scale"),
        ("am_best", "aa-", "issuer credit scale"),
        ("am_best", "c", "issuer credit scale"),
        ("am_best", "AA", "not a rating of AM Best"),
        ("sp", "SD", "means default"),
        ("moodys", "Ca", "below the scale"),
        ("moodys", "A+", "not a rating of Moody's"),
        ("sp", "A-1", "not a rating"),
        ("sp", "A/BBB", "not a rating"),
        ("sp", "BBB - Stable", "not a rating"),
    ],
)
def test_refused_ratings(agency, text, why):
    with pytest.raises(ValueError, match=why):
        read_rating(agency, text)


@given(st.sampled_from(list(AGENCIES)), st.text("AaBbC123+-*/() usf", max_size=8))
def test_any_text_is_refused_or_read_as_a_rating_that_it_starts_with(agency, text):
    try:
        rating = read_rating(agency, text)
    except ValueError:
        return
    if rating is not None:
        assert text.strip().upper().startswith(rating.upper())
        assert 0 <= notch_of(agency, rating) < len(STRENGTHS)


@given(
    st.integers(0, len(STRENGTHS) - 1),
    st.sampled_from(["", " ", "(P)"]),
    st.lists(st.sampled_from([" *-", " *+", "u", " (sf)", "/Negative", " STAB", "(EXP)", " (CwPositive)"]), max_size=3),
    st.sampled_from("-–−"),
)
def test_no_remark_moves_a_rating(notch, before, remarks, dash):
    written = before + STRENGTHS[notch].upper().replace("-", dash) + "".join(remarks)
    assert notch_of("sp", read_rating("sp", written)) == notch

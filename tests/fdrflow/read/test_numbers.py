import math
from decimal import Decimal

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fdrflow.model.errors import ReadingError
from fdrflow.read.cells import parse_number, parse_p_value, parse_split
from tests.support.reading import column, read, read_one

seeded = settings(derandomize=True, database=None, deadline=None, max_examples=300)

EXACT = {
    ".03": 0.03,
    "0,03": 0.03,
    "3E-05": 3e-05,
    "3,0e−05": 3e-05,
    "1e-300": 1e-300,
    "3%": 0.03,
    "0,5 %": 0.005,
    "0.03*": 0.03,
    "0.0004 ***": 0.0004,
    "0.06 .": 0.06,
    "0.06†": 0.06,
    "0.31 (n.s.)": 0.31,
    "p = .03": 0.03,
    "'0.03": 0.03,
    "０．０３": 0.03,
    "0": 0.0,
    "-0.0": 0.0,
    "1": 1.0,
    "1,000": 1.0,
    "100%": 1.0,
}
BOUNDS = {"<0.001": 0.001, "< 2.2e-16": 2.2e-16, "<.0001": 1e-4, "p ≤ 0,05": 0.05, "<1%": 0.01}
NO_NUMBER = [">0.05", "≥ 0.1", "n.s.", "ns", "#DIV/0!", "inf", "***", "<0", "TRUE", "$0.03"]
NO_NUMBER += ["0.01-0.05", "0.000.001", "0 001", "0.03²", "1/20", "0_1", "0x1", "3e"]


@pytest.mark.parametrize("text", EXACT | BOUNDS)
def test_p_value_spellings(text):
    row = read_one(p_value=text)
    assert (row.p_value, row.p_is_bound) == ((EXACT | BOUNDS)[text], text in BOUNDS)


@pytest.mark.parametrize("text", NO_NUMBER)
def test_what_is_no_p_value_is_quoted_in_the_reason(text):
    row = read_one(p_value=text)
    assert row.p_value is None
    assert repr(text) in row.unreadable["p_value"]


@pytest.mark.parametrize("text", ["NaN", "NA", "#N/A", "null", "-", " "])
def test_a_missing_p_value_is_not_zero(text):
    assert read_one(p_value=text).p_value is None


def test_a_scale_is_declared_and_never_guessed():
    text = "id\tdate\tp\n" + "".join(f"a\t2024-03-01\t{p}\n" for p in ("3", "45", "0.5", "2%"))
    assert column("p_value", text) == [3, 45, 0.5, 0.02]
    assert column("p_value", text, p_scale="percent") == [0.03, 0.45, 0.005, 0.02]


@pytest.mark.parametrize(
    ("text", "step"), [("0.03", 0.01), ("0.000", 0.001), ("3.1%", 0.001), ("0", 0), ("<0.01", 0)]
)
def test_the_last_digit_shows_the_rounding(text, step):
    assert parse_p_value(text).step == pytest.approx(step)


@seeded
@given(
    p=st.floats(0, 1),
    spell=st.sampled_from(
        [
            repr,
            "{:.17E}".format,
            lambda p: f"{Decimal(repr(p)).scaleb(2):f}%",
            float,
            lambda p: Decimal(repr(p)),
        ]
    ),
    comma=st.booleans(),
    around=st.sampled_from(["{}", " {} ", "{}**", "p={}"]),
)
def test_any_p_value_survives_any_spelling(p, spell, comma, around):
    cell = spell(p)
    if isinstance(cell, str):
        cell = around.format(cell.replace(".", ",") if comma else cell)
    assert parse_p_value(cell)[:2] == (p, False)


@seeded
@given(p=st.floats(0, 1, exclude_min=True), gap=st.sampled_from(["", " "]))
def test_an_upper_bound_is_read_as_itself_and_a_lower_one_never(p, gap):
    assert parse_p_value(f"<{gap}{p!r}")[:2] == (p, True)
    with pytest.raises(ValueError, match="is not a number"):
        parse_p_value(f">{gap}{p!r}")


@seeded
@given(st.text("0159.,eE-+<>%* ", max_size=8) | st.text())
def test_any_text_is_refused_or_agrees_with_python(text):
    try:
        found = parse_p_value(text).value
    except ValueError:
        return
    assert not math.isnan(found)
    assert ">" not in text
    try:
        plain = float(text)
    except ValueError:
        return
    assert found == plain


@pytest.mark.parametrize(
    ("text", "number"),
    [
        ("1,234.5", 1234.5),
        ("1.234,5", 1234.5),
        ("1\xa0234,5", 1234.5),
        ("12,34,567", 1234567),
        ("−0,25", -0.25),
        ("(0.25)", -0.25),
        ("+3.2%", 0.032),
        ("-$1,234.50", -1234.5),
        ("1,20 €", 1.2),
    ],
)
def test_effect_spellings(text, number):
    assert parse_number(text, None) == number


def test_thousands_or_decimals_is_read_from_the_table_or_must_be_declared():
    text = "id;date;p;effect\na;2024-03-01;{};1,234"
    assert column("effect", text.format("0,5")) == [1.234]
    assert column("effect", text.format("0.5")) == [1234]
    with pytest.raises(ReadingError, match=r"line 2: '1,234' could have .*`decimal"):
        read(text.format("1"))
    assert column("effect", text.format("1"), decimal=",") == [1.234]


@pytest.mark.parametrize("cell", [0.1, "0,1", "10%", "90/10", "9:1"])
def test_planned_split_spellings(cell):
    assert parse_split(cell, None) == pytest.approx(0.1)


@pytest.mark.parametrize("cell", ["50", "0", "100/0", "34/33/33"])
def test_a_planned_split_is_of_two_arms(cell):
    with pytest.raises(ValueError, match="is not a share"):
        parse_split(cell, None)

"""p-values and effects on other scales, and p-values that follow from an effect's precision."""

import pytest
from scipy import stats

from tests.support.reading import column, pasted, read, read_one, refusal, results, warnings


def table(header, *lines):
    rows = (f"e{number}\t2024-03-01\t{line}" for number, line in enumerate(lines))
    return "\n".join([f"id\tdate\t{header}", *rows]).replace(";", "\t")


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["0.00"], (0.005, True)),
        (["0,000", "0,31415"], (0.0005, True)),
        (["0.0%"], (0.0005, True)),
        (["0", "0.31", "0.07", "0.9"], (0.005, True)),
        (["0.0", "0.3141592654", "0.0712345678"], (0, False)),
        (["0", "0.31", "0.07", "1e-9"], (0, False)),
        (["0.00E+00", "0.31", "0.07"], (0, False)),
        (["0"], (0, False)),
    ],
)
def test_a_rounded_zero_is_a_bound(cells, expected):
    row = read(table("p", *cells)).rows[0]
    assert (row.p_value, row.p_is_bound) == (pytest.approx(expected[0]), expected[1])


@pytest.mark.parametrize(
    ("header", "cells", "expected"),
    [
        ("Statistical significance", ["99.99%", "21%", ">99%", "<1%"], [0.0001, 0.79, 0.01, 1]),
        ("Confidence", ["99.9", "0.5", "100.0"], [0.001, 0.995, 0.0005]),
        ("Stat sig", ["1", "0", "0.93"], [0.005, 1, 0.07]),
        ("LOG10P", ["7.2", "0.0002", "0", ">16"], [10**-7.2, 10**-0.0002, 1, 1e-16]),
        ("log10(p)", ["-7.2", "<-3", ">-1"], [10**-7.2, 0.001, 1]),
        ("p value (%)", ["3", "0.5"], [0.03, 0.005]),
    ],
)
def test_a_header_on_another_scale_is_refused_with_the_scale(header, cells, expected):
    text = table(header, *cells)
    assert column("p_value", text, **pasted(refusal(text))) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(("header", "scale"), [("-log10 p", "log10"), ("Confidence", "confidence")])
def test_mapping_such_a_column_does_not_read_it_as_p(header, scale):
    text, columns = table(header, "0.0002"), {"p_value": header}
    assert pasted(refusal(text, columns=columns)) == {"p_scale": scale}
    assert column("p_value", text, columns=columns, p_scale="fraction") == [0.0002]


def test_a_chance_to_win_is_no_p_value_on_any_scale():
    text = table("Chance to beat control", "0.99")
    columns = {"p_value": "Chance to beat control"}
    assert "Bayesian" in refusal(text)
    assert "Bayesian" in refusal(text, columns=columns, p_scale="confidence")


def test_many_values_out_of_range_put_the_whole_column_in_doubt():
    text = table("p", "7.2", "0.0002", "1.4", "0.3", "2.2")
    assert column("p_value", text, **pasted(refusal(text)))[1] == pytest.approx(0.9995, abs=1e-4)
    assert column("p_value", table("p", "-1", "999", "0.01", "-9", "3"))[2] == 0.01


@pytest.mark.parametrize(
    ("cell", "effect"),
    [
        ("+20.9%***", 0.209),
        ("−0.3 *", -0.3),
        ("+1.1pp", 0.011),
        ("-0,1 p.p.", -0.001),
        ("15 bps", 0.0015),
        ("2% (n.s.)", 0.02),
    ],
)
def test_an_effect_may_carry_stars_or_be_in_points(cell, effect):
    assert read_one(p_value=0.5, effect=cell).effect == effect


@pytest.mark.parametrize("ratios", [["0.91"], ["1.08"], ["0.91", "1.2", "2.4"]])
def test_ratios_are_warned_of_until_the_scale_is_set(ratios):
    text = table("p;effect", *(f"0.01;{ratio}" for ratio in ratios))
    fixed = read(text, **pasted(warnings(text)["ratios"]))
    assert [row.effect for row in fixed.rows] == pytest.approx([float(r) - 1 for r in ratios])
    assert fixed.warnings == read(text, effect_scale="difference").warnings == []


@pytest.mark.parametrize("effects", [["1.2", "-0.1"], ["0.02", "0.01"], ["+0.9"], ["$1.20"], ["1"]])
def test_differences_are_not_taken_for_ratios(effects):
    assert warnings(table("p;effect", *(f"0.01;{effect}" for effect in effects))) == {}


def test_a_ratios_header_needs_no_setting_and_its_interval_is_tested_against_one():
    [row] = results(table("Odds ratio;lower 95% CI;upper 95% CI", "0.8;0.64;1.0"))
    assert (row.p_value, row.effect, row.doubt) == (pytest.approx(0.05), -0.2, None)


def test_an_unmarked_ratio_with_an_interval_is_no_confident_win():
    [row] = results(table("estimate;ci95_low;ci95_high", "0.99;0.95;1.03"))
    assert "effect_scale" in str(row.doubt)


def test_a_standard_error_gives_a_p_value():
    row = read_one(estimate=-0.5, se=0.2)
    assert (row.p_value, row.effect) == pytest.approx((2 * stats.norm.sf(2.5), -0.5))
    assert "standard error" in row.test


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ({"estimate": "2%", "se": "0.5"}, "only one of"),
        ({"estimate": "1.1", "se": "0.5pp"}, "only one of"),
        ({"estimate": "0.3", "se": ""}, "std_error is missing"),
        ({"estimate": "", "se": "0.1"}, "effect is missing"),
        ({"estimate": "0.3", "se": "0"}, "above 0"),
        ({"odds_ratio": "0.9", "se": "0.01"}, "logarithm"),
        ({"lift": "0.2", "90% CI low": "0.006", "90% CI high": "0.015"}, "does not contain"),
    ],
)
def test_a_precision_that_does_not_fit_the_effect_gives_no_p_value(cells, cause):
    assert cause in read_one(**cells).unreadable["p_value"]


def test_a_standard_error_beside_two_effects_is_refused():
    text = table("lift;estimate;se", "0.2;0.01;0.005")
    assert "could both be effect" in refusal(text)
    assert column("effect", text, columns={"effect": "estimate"}) == [0.01]


def test_an_intervals_level_is_never_guessed():
    text = table("lift;conf.low;conf.high", "0.2;0;0.4")
    assert column("p_value", text, **pasted(refusal(text))) == pytest.approx([0.05])
    assert column("p_value", text, confidence_level=90) == pytest.approx([0.1])


@pytest.mark.parametrize(
    "cells",
    [
        {"mean_c": -8, "mean_t": -6},
        {"n_c": 100, "n_t": 100, "conversions_c": 5, "conversions_t": 30},
        {"ci_lower": 0.1, "ci_upper": 0.4},
    ],
)
def test_an_effect_that_its_own_row_contradicts_is_doubted(cells):
    assert "contradicts" in str(read_one(p_value=1e-5, lift=-0.25, **cells).doubt)
    assert read_one(p_value=1e-5, lift=0.25, **cells).doubt is None


def test_a_tables_own_significance_is_not_passed_over_for_its_interval():
    text = table("Statistical significance;lift;95% CI low;95% CI high", "90%;0.2;0;0.4")
    found = [column("p_value", text, **pasted(refusal(text), number)) for number in (0, 1)]
    assert found == [[0.1], [pytest.approx(0.05)]]
    assert "Bayesian too" in refusal(text.replace("Statistical significance", "Chance to win"))

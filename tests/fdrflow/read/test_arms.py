"""Tables with one row for each arm."""

import pytest
from statsmodels.stats.proportion import proportions_ztest

from tests.support.reading import pasted, read, read_one, refusal, results, warnings

P = proportions_ztest([1215, 1000], [20100, 20000])[1]


def table(*lines, extra=""):
    header = f"id,date,variant,users,conversions{extra}\n"
    return header + "".join(f"a,2024-03-01,{line}\n" for line in lines)


def fault(text, **keys):
    [reason] = {row.unreadable["p_value"] for row in results(text, **keys)}
    return reason


@pytest.mark.parametrize(
    ("baseline", "treatment"),
    [
        ("control", "A"),
        ("Original", "Variation 1"),
        ("BASELINE", "x"),
        ("Control group", "holdout"),
        ("B (control)", "A"),
        ("control", "control 2"),
        ("Control: the long form", "parental control"),
        ("off", "on"),
        ("Variation #0", "Variation #1"),
        ("0", "1"),
        ("A", "B"),
    ],
)
def test_the_baseline_may_have_any_usual_name_and_place(baseline, treatment):
    arm, base = read(table(f"{treatment},20100,1215", f"{baseline},20000,1000")).rows
    assert (base.is_baseline, base.is_context, arm.is_result) == (True, True, True)
    assert (arm.p_value, arm.effect) == pytest.approx((P, 1215 / 20100 - 0.05))


def test_each_treatment_is_compared_as_it_would_be_in_one_row():
    text = (
        "id,date,group,metric,n,mean,sd\n"
        "a,2024-03-01,control,x,900,5,2\na,2024-03-01,control,y,900,70,9\n"
        "a,2024-03-01,b,x,100,5.5,3\na,2024-03-01,c,x,910,4.9,2\na,2024-03-01,b,y,905,71,8\n"
    )
    wide = [
        read_one(n_c=900, mean_c=mean, var_c=variance, n_t=n, mean_t=own, var_t=sd**2)
        for mean, variance, n, own, sd in (
            (5, 4, 100, 5.5, 3),
            (5, 4, 910, 4.9, 2),
            (70, 81, 905, 71, 8),
        )
    ]
    assert [(row.p_value, row.effect, row.test) for row in results(text)] == [
        (row.p_value, row.effect, row.test) for row in wide
    ]


def test_a_flag_outranks_a_name():
    text = table("control,20100,1215,no", "long,20000,1000,yes", extra=",is_baseline")
    assert [(row.variant, row.effect > 0) for row in results(text)] == [("control", True)]


@pytest.mark.parametrize("names", [("long", "short"), ("1", "2"), ("control", "original")])
def test_a_baseline_that_is_unclear_is_asked_for(names):
    text = table(f"{names[0]},20000,1000", f"{names[1]},20000,1000", "x,20100,1215")
    assert list(pasted(fault(text))) == ["baseline"]
    fixed = results(text, baseline=names[0])
    assert [row.p_value for row in fixed] == pytest.approx([1, P])


@pytest.mark.parametrize(
    ("lines", "cause"),
    [
        ([], "there is no baseline row"),
        (
            ["control,20000,many"],
            "in its baseline row (line 2), conversions 'many' is not a number",
        ),
        (["control,,1000"], "in its baseline row (line 2), users is missing"),
        (["control,20000,1000", "control,20000,1001"], "several baseline rows (line 2 and line 3)"),
    ],
)
def test_a_bad_baseline_holds_its_treatments_back_with_the_cause(lines, cause):
    assert cause in fault(table(*lines, "b,20100,1215"))


def test_a_baseline_that_is_cut_short_is_named():
    base, arm = read(table("control,20000", "b,20100,1215")).rows
    assert base.is_result
    assert "its baseline row (line 2) is bad: the row has 4 of" in arm.unreadable["p_value"]


def test_a_baseline_under_a_respelt_id_is_pointed_out():
    text = table("b,20100,1215", "c,20000,1010") + "A.,2024-03-01,control,20000,1000"
    assert "seems to be line 4" in fault(text)


def test_a_treatment_called_a_does_not_stand_in_for_a_missing_control():
    text = table("control,100,5", "A,100,6") + "b,2024-03-01,A,100,5\nb,2024-03-01,B,100,30"
    assert [row.p_value is None for row in results(text)] == [False, True, True]


def test_segments_are_told_apart_by_the_advised_filter():
    lines = ("control,20000,1000,All", "b,20100,1215,All", "control,900,9,iOS", "b,900,8,iOS")
    text = table(*lines, extra=",segment")
    assert [row.p_value for row in results(text, **pasted(fault(text)))] == pytest.approx([P])


def test_each_snapshot_has_its_own_baseline():
    days = [("02-29", 100, 190), ("03-01", 1000, 1215)]
    lines = [
        f"{arm},2024-{day}" for day, c, t in days for arm in (f"control,20000,{c}", f"b,20100,{t}")
    ]
    rows = read(table(*lines, extra=",as_of"), snapshot="as_of").rows
    assert [(row.running, row.is_baseline) for row in rows[:2]] == [(True, True), (True, False)]
    assert rows[3].p_value == pytest.approx(P)


def test_a_corrected_baseline_applies_to_its_treatment():
    text = table("control,20000,10,1", "b,20100,1215,1", "control,20000,1000,2", extra=",v")
    assert [row.p_value for row in results(text, version="v")] == pytest.approx([P])


def test_a_total_of_the_arms_is_no_treatment():
    text = table("control,20000,1000", "b,20100,1215", "Total,40100,2215")
    assert [row.variant for row in results(text)] == ["b"]


def test_a_baseline_with_no_treatment_is_warned_of():
    assert "no treatment for 'a'" in warnings(table("control,20000,1000"))["lone_baseline"]


def test_a_given_p_value_takes_its_effect_from_the_arms_and_needs_no_baseline():
    [arm] = results(table("control,20000,1000,0.02", "b,20100,1215,0.02", extra=",p"))
    assert (arm.p_value, arm.effect) == pytest.approx((0.02, 1215 / 20100 - 0.05))
    [alone] = results(table("b,20100,1215,0.02", extra=",p"))
    assert (alone.p_value, alone.effect, alone.unreadable) == (0.02, None, {})


def test_a_planned_split_takes_its_users_from_both_rows():
    text = table("control,50000,2500", "b,45000,2520")
    planned = read(text, constants={"planned_split": 0.5})
    arm = planned.rows[1]
    assert (arm.control_users, arm.treatment_users, planned.warnings) == (50000, 45000, [])


def test_an_arms_own_interval_is_not_taken_for_that_of_a_difference():
    lines = "a,2024-03-01,control,0.05,0.047,0.053\na,2024-03-01,b,0.051,0.048,0.054"
    assert "own level" in fault(f"id,date,variant,estimate,95% CI low,95% CI high\n{lines}")
    assert "no column for p_value" in refusal(f"id,date,variant,rate,ci_low,ci_high\n{lines}")


def test_the_column_that_names_the_arm_is_asked_for():
    text = table("0,20000,1000", "1,20100,1215").replace("variant", "treatment")
    assert [row.p_value for row in results(text, **pasted(refusal(text)))] == pytest.approx([P])


def test_a_rate_that_rises_beside_a_mean_that_falls_is_doubted():
    [arm] = results(table("control,20000,1000,3,9", "b,20100,1215,2.5,9", extra=",mean,sd"))
    assert "opposite directions" in str(arm.doubt)

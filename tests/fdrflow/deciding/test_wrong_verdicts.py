"""Results that are each valid, and together would give a wrong or a repeated verdict."""

from dataclasses import replace

import pandas as pd
import pytest

import fdrflow
from fdrflow.model.metrics import doubt_if_unstated
from fdrflow.model.reasons import Code, because
from fdrflow.model.records import Margin
from tests.support.engine import Family, day, look, result
from tests.support.project import INBOX, row

pytestmark = pytest.mark.ledger_only

METRICS = {"conv": {"role": "primary"}, "speed": {"role": "guardrail", "margin": "5%"}}


def arm(**scores):
    return [result("a", z=z, metric=metric) for metric, z in scores.items()]


@pytest.mark.parametrize(
    ("first", "later", "verdict", "code"),
    [
        ({"conv": 6}, {"speed": -9}, "ship", "past_margin"),
        ({"conv": 6}, {"conv": 1}, "ship", "corrected"),
        ({"conv": 0}, {"speed": -9}, "inconclusive", "past_margin"),
        ({"conv": 6, "speed": -9}, {"speed": 0}, "review", "cleared"),
        ({"conv": 0, "speed": -9}, {"speed": 0}, "roll_back", "now_otherwise"),
        ({"conv": 6, "speed": 0}, {"conv": 7, "speed": -1}, "ship", None),
    ],
)
def test_later_evidence_changes_the_standing_and_not_the_test(first, later, verdict, code):
    family = Family(METRICS)
    family.night(1, arm(**first))
    found = family.night(2, arm(**later))["a"]
    assert (found.verdict, found.reconsider) == (verdict, bool(code))
    assert (found.reason_code, family.epoch.tests) == (code or "improved", 1)


@pytest.mark.parametrize(("z", "words"), [(7, "rolled back"), (-7, "corrected or removed")])
def test_once_a_direction_is_stated_a_review_points_somewhere(z, words):
    family, doubt = Family(), doubt_if_unstated("bounce_rate")
    found = family.night(1, [result("a", z=z, metric="bounce_rate", doubt=doubt)])["a"]
    assert (found.verdict, found.reason_code) == ("review", "unstated_direction")
    family.configure({"bounce_rate": {"higher_is_better": False}})
    found = family.night(2)["a"]
    assert found.reconsider and words in found.reason


def test_a_ship_is_put_in_doubt_when_its_metric_turns_out_to_be_the_other_way():
    family = Family()
    family.night(1, arm(minutes=7))
    family.configure({"minutes": {"higher_is_better": False}})
    assert family.night(2)["a"].reason_code == "direction_changed"


def test_a_miss_cannot_fall_back_on_having_done_no_harm():
    family, [flat] = Family({"conv": {"role": "primary", "margin": "9%"}}), arm(conv=0.1)
    family.night(1, [flat])
    found = family.night(2, [replace(flat, aim="no_harm")])["a"]
    assert (found.verdict, found.reconsider, found.aim) == ("inconclusive", False, "win")


@pytest.mark.parametrize(
    ("required", "verdict"), [(None, "review"), (True, "waiting"), (False, "ship")]
)
def test_a_guardrail_that_its_family_reports_is_missed(required, verdict):
    keys = {} if required is None else {"required": required}
    family = Family(METRICS | {"speed": METRICS["speed"] | keys})
    family.night(1, arm(conv=0, speed=0))
    assert family.night(2, [result("stalled", 2, z=7)])["stalled"].verdict == verdict


@pytest.mark.parametrize(
    ("z", "users", "planned", "verdict"),
    [
        (7, (42_000, 39_200), None, "review"),
        (-7, (42_000, 39_200), None, "review"),
        (0.5, (42_000, 39_200), None, "inconclusive"),
        (7, (42_000, 39_200), 0.483, "ship"),
        (7, (90_100, 9_950), None, "ship"),
    ],
)
def test_an_odd_split_holds_a_completed_result(z, users, planned, verdict):
    fact = replace(
        result("a", z=z, planned_split=planned), control_users=users[0], treatment_users=users[1]
    )
    found = Family().night(1, [fact])["a"]
    assert (found.verdict, "no usual split" in found.reason) == (verdict, verdict != "ship")


def test_one_that_ended_early_waits_for_its_planned_end_unless_luck_could_not_give_it():
    plan = {"started_at": result("", 0).completed_at, "planned_days": 14}
    family = Family()
    found = family.night(8, [result("a", 8, z=5, **plan), result("sure", 8, z=7, **plan)])
    assert (found["a"].reason_code, found["sure"].verdict) == ("ended_early", "ship")
    assert family.night(14)["a"].verdict == "ship"


def test_the_same_counts_under_a_new_id_are_not_tested_again(project):
    counts = {"control_users": 9000, "control_conversions": 450}
    counts |= {"treatment_users": 9010, "treatment_conversions": 620}
    for name in ("old", "new"):
        project.write([row(name, "", **counts)], f"{name}.csv")
        project.write([row(f"{name} bound", "<0.001", effect=1)], f"{name}-bound.csv")
        project.night()
    assert project.standings()["new"] == "review"
    assert set(project.decided()) == {"old", "old bound", "new bound"}


@pytest.mark.parametrize(("first", "then"), [("101", "101.0"), ("0101", "101"), ("hero", "Hero")])
def test_the_same_result_under_a_respelt_id_is_decided_once(project, first, then):
    for name in (first, then):
        project.write([row(name, 1e-9, effect=1)])
        project.night()
    assert project.standings() == {first: "ship"}


def test_a_rotated_file_is_no_new_experiment(project):
    project.configure(sources=INBOX + "id_from_filename = true")
    path = project.write([{"date": "2024-03-01", "p": 1e-9}], "hero.csv")
    project.night()
    path.rename(path.with_name("hero.csv.1"))
    project.night()
    assert list(project.standings()) == ["hero"]


def test_an_id_that_runs_again_is_called_a_rerun(project):
    project.write([row("hero", 1e-9, effect=1)])
    project.night()
    project.write([row("hero", 1e-8, completed_at="2024-06-01", effect=-1)], "june.csv")
    assert +project.night().rows == {"revision": 1}
    assert project.standings("reason_code") == {"hero": "rerun_disagrees"}


def test_a_new_family_is_announced_and_one_spelt_nearly_alike_is_a_warning(project):
    project.write([row(name, family=name) for name in ("checkout", "shop-1")])
    assert project.night().warnings == []
    project.write(
        [
            row(name, day=2, family=name)
            for name in ("chekout", "checkout.", "ｃｈｅｃｋｏｕｔ", "shop-2")
        ],
        "2.csv",
    )

    raised = {one.family: one for one in project.night().warnings}

    assert raised.pop("shop-2").kind == "new_family"
    assert [f"'{name}' and 'checkout'" in one.text for name, one in raised.items()] == [True] * 3
    project.configure("[families.checkout]")
    project.night()
    assert project.warnings() == {}


def test_a_time_zone_typed_under_a_source_is_pointed_out_before_anything_freezes(project):
    project.configure(sources=INBOX + 'timezone = "Asia/Tokyo"')
    project.write([row("a")])
    assert "move the line to the top" in project.command("run", "--dry-run").stdout
    project.configure('timezone = "UTC"', sources=INBOX + 'timezone = "Asia/Tokyo"')
    assert project.night().warnings == []


@pytest.mark.parametrize(
    ("first", "later", "verdict"),
    [(0.2, 0.2, "ship"), (0.2, 0.01, "review"), (0.01, 0.2, "review"), (None, 0.2, "review")],
)
def test_a_rows_margin_may_only_get_tighter(first, later, verdict):
    family, facts = Family({"conv": {"role": "primary"}, "speed": {"role": "guardrail"}}), []
    for on, size in ((5, first), (14, later)):
        margin, is_final = size and Margin(size, True), on == 14
        facts.append(look("a", on, z=on / 3, is_final=is_final))
        facts.append(look("a", on, z=-on / 6, is_final=is_final, metric="speed", margin=margin))
    assert family.night(14, facts)["a"].verdict == verdict


def test_a_running_experiment_is_told_that_it_lacks_its_familys_guardrail():
    facts = [look("a", 14, z=6), *(result("other", z=0, metric=metric) for metric in METRICS)]
    found = Family(METRICS).night(14, facts)["a"]
    assert (found.advice, found.reason_code) == ("check_data", "guardrail_missing")


def test_a_registered_experiment_takes_no_aim_from_its_result():
    family = Family({"conv": {"role": "primary", "margin": "9%"}}, register=True)
    family.night(0, [result("a", 0, kind="registered", variant="", metric="")])
    found = family.night(9, [result("a", 9, z=0, aim="no_harm")])["a"]
    assert (found.verdict, found.aim) == ("inconclusive", "win")


def test_one_that_was_called_off_counts_as_a_test_and_cannot_ship():
    ends = {"done": 1e-9, "Aborted": 1e-9, "CANCELLED": 1e-9, "canceled": 0.5}
    rows = [row(status, p_value, effect=1, status=status) for status, p_value in ends.items()]
    found = fdrflow.decide(pd.DataFrame(rows)).set_index("experiment_id")["verdict"]
    assert found[list(ends)].tolist() == ["ship", "review", "review", "inconclusive"]


def test_a_plan_that_came_with_the_result_buys_no_deposit_with_hindsight():
    family = Family(register=True)
    registration = result("a", 0, kind="registered", variant="", metric="")
    family.night(9, [registration, look("a", 9, z=5, is_final=True)])
    assert family.night(10)["a"].reason_code == "ended_early"


def test_a_second_run_has_its_registrations_design_and_keeps_its_looks():
    family = Family({"conv": {"role": "primary", "margin": "9%"}}, register=True)
    command = {"kind": "registered", "variant": "", "metric": ""}
    plan = {"started_at": day(0), "planned_end": day(10), "aim": "no_harm"}
    facts = [result("a", 0, **command, **plan), look("a", 3, z=0, plan=None)]
    family.night(6, [*facts, look("a", 6, z=0, start=4, plan=None)])
    found = family.night(7, [result("a (run 2)", 7, **command)])["a (run 2)"]
    assert (found.aim, found.planned_end, found.day) == ("no_harm", day(14), 2)


@pytest.mark.parametrize(("ended", "verdict"), [(0.5, "ship"), (0.25, "review")])
def test_a_plan_of_a_few_hours_can_ship_at_its_end(ended, verdict):
    facts = [result("a", ended, z=5, started_at=day(0), planned_end=day(0.5))]
    assert Family().night(1, facts)["a"].verdict == verdict


@pytest.mark.parametrize(
    ("on", "z", "expected"),
    [
        (13, 0, ("review", "guardrail_missing")),
        (15, 0, ("review", "guardrail_missing")),
        (13, -9, ("roll_back", "harm_alarm")),
        (15, -9, ("review", "harm_alarm")),
    ],
)
def test_a_guardrail_whose_dates_are_never_its_claims_holds_a_ship(on, z, expected):
    facts = [look("a", on, z=z, metric="speed"), look("a", 14, z=6, is_final=True)]
    found = Family(METRICS).night(15, [look("a", 7, z=2), *facts])["a"]
    assert (found.verdict, found.reason_code) == expected


@pytest.mark.parametrize("is_watched", [False, True])
@pytest.mark.parametrize(("again", "verdict"), [(["conv"], "review"), (METRICS, "ship")])
def test_a_guardrail_from_before_it_resumed_clears_nothing(is_watched, again, verdict):
    family = Family(METRICS)
    first = [look("a", 9, z=2, metric=metric, is_final=True) for metric in METRICS]
    family.night(9, first + [look("a", 8, z=2)] * is_watched)
    later = [look("a", 14, z=4, metric=metric, is_final=True) for metric in again]
    assert family.night(14, later)["a"].verdict == verdict


def test_one_that_was_first_seen_ended_is_followed_once_it_resumes():
    family = Family()
    family.night(3, [look("a", 3, z=1, is_final=True)])
    family.night(4, [look("a", 4, z=1.2)])
    assert family.night(14, [look("a", 14, z=2.2)])["a"].advice == "extend"


def test_a_look_that_passes_is_not_extended_while_its_window_is_open():
    found = Family().night(13, [look("a", 7, z=2), look("a", 14, z=4)])["a"]
    assert (found.verdict, found.advice, "passes" in found.reason) == ("running", None, True)


@pytest.mark.parametrize(("variant", "verdict"), [("b", "ship"), ("c", "review")])
def test_a_miss_that_had_no_looks_resumes_only_with_its_own_claims(variant, verdict):
    family = Family()
    family.night(1, [look("a", 1, z=None)])
    family.night(14, [look("a", 14, z=1, is_final=True)])
    found = family.night(28, [look("a", 28, z=6, is_final=True, variant=variant)])["a"]
    assert found.verdict == verdict


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("conv", "speed", "runs"), [(1, 0.7, 1), (2, 0.5, 2)])
def test_only_its_claims_tell_a_second_run_from_a_result_with_new_dates(conv, speed, runs, order):
    def run(start, **scores):
        ended = {"start": start, "is_final": True}
        return [look("a", start + 14, z=z, metric=name, **ended) for name, z in scores.items()]

    facts = run(0, conv=1, speed=0.5) + run(15, conv=conv, speed=speed)[::order]
    assert len(Family(METRICS).night(29, facts)) == runs


def test_a_second_run_does_not_ship_on_the_last_days_of_the_firsts_plan():
    facts = [look("a", 11, z=0), look("a", 14, z=4, start=12, plan=2)]
    found = Family().night(14, facts)["a (run 2)"]
    assert (found.verdict, found.planned_end) == ("running", day(26))


def test_a_correction_that_is_dated_later_in_the_day_gets_no_second_test():
    family = Family()
    family.night(14, [look("a", 7, z=1), look("a", 14, z=2, is_final=True)])
    found = family.night(15, [look("a", 14.5, z=3.5, is_final=True)])["a"]
    assert (found.verdict, found.reconsider) == ("inconclusive", True)


@pytest.mark.parametrize(("z", "verdict"), [(0, "ship"), (-9, "review")])
def test_a_result_waits_for_a_guardrail_that_runs_on(z, verdict):
    family, running = Family(METRICS), {"kind": "look", "is_undated": True, "metric": "speed"}
    found = family.night(1, [result("a", z=6), result("a", 2, z=z, **running)])["a"]
    assert (found.verdict, found.reason_code) == ("waiting", "guardrail_running")
    family.night(2, [result("a", 3, z=z - 0.1, content=2, **running)])
    assert family.night(4, [result("a", 4, z=z, metric="speed")])["a"].verdict == verdict


def test_a_guardrails_harm_after_its_own_result_holds_a_ship():
    facts = [*arm(conv=6, speed=0), result("a", 3, z=-9, metric="speed", kind="look")]
    assert Family(METRICS).night(3, facts)["a"].verdict == "review"


@pytest.mark.parametrize(
    ("lag", "expected"), [(1, ("ship", None)), (2, ("ship", None)), (3, ("running", "check_data"))]
)
def test_a_guardrail_that_comes_a_little_late_only_delays_an_early_ship(lag, expected):
    family = Family(METRICS)
    family.read([look("a", 1, z=2), look("a", 1, z=1, metric="speed")])
    for on in range(5, 8 + lag):
        facts = [look("a", on, z=2 * on**0.5), look("a", on - lag, z=2, metric="speed")]
        found = family.night(on, facts)["a"]
    assert (found.verdict, found.advice) == expected


@pytest.mark.parametrize(("z", "verdict"), [(0, "ship"), (-2.5, "running")])
def test_a_look_that_waited_for_one_guardrail_is_held_by_anothers_later_harm(z, verdict):
    family = Family(METRICS | {"errors": {"role": "guardrail", "higher_is_better": True}})
    family.read([look("a", 6, z=2, metric="speed")])
    for on, errors in ((7, z / 2), (8, z)):
        facts = [look("a", on, z=6), look("a", on, z=errors, metric="errors")]
        found = family.night(on, facts + [look("a", 7, z=2, metric="speed")] * (on == 8))["a"]
    assert found.verdict == verdict


@pytest.mark.parametrize(
    ("users", "z", "version", "ended"),
    [(10_000, 0.9, 13, 10), (12_500, 1.2, 13, 12), (10_000, 0.9, 10, None)],
)
def test_a_backdated_end_is_no_resumption(users, z, version, ended):
    def copy(taken, on, **fields):
        return look("a", on, version=day(taken).timestamp(), **fields)

    looks = [copy(on, on, z=on / 10) for on in range(9, 13)]
    found = Family().night(13, [*looks, copy(version, 10, z=z, users=users, is_final=True)])["a"]
    assert (found.verdict, found.day) == (("inconclusive", ended) if ended else ("running", 12))


def test_copies_of_a_result_that_another_source_calls_running_are_no_resumption():
    looks = [look("a", on, z=1, users=10_000, unit_id="daily") for on in (9, 11, 12)]
    found = Family().night(12, [*looks, look("a", 10, z=1, is_final=True)])["a"]
    assert found.verdict == "inconclusive"


@pytest.mark.parametrize(("z", "code"), [(0.5, "improved"), (-9, "rerun_disagrees")])
def test_a_rerun_that_harms_a_guardrail_puts_a_ship_in_doubt(z, code):
    family = Family(METRICS)
    family.night(1, arm(conv=6, speed=0))
    rerun = [result("a", 30, z=7), result("a", 30, z=z, metric="speed")]
    assert family.night(30, rerun)["a"].reason_code == code


@pytest.mark.parametrize(("z", "code"), [(-0.5, "improved"), (-5, "rerun_disagrees")])
def test_looks_that_begin_again_with_a_loss_put_a_ship_in_doubt(z, code):
    family = Family()
    family.night(14, [look("a", 14, z=6, started_at=None, plan=None), look("a", 1, z=1)])
    rerun = look("a", 60, z=z, users=5_000, started_at=None, plan=None)
    assert family.night(60, [rerun])["a"].reason_code == code


def test_a_correction_that_fails_its_sample_ratio_puts_a_ship_in_doubt():
    family = Family()
    family.night(1, arm(conv=6))
    found = family.night(2, [result("a", problem="sample-ratio mismatch: 9 against 1")])["a"]
    assert found.reconsider and "sample-ratio" in found.reason


def test_a_correction_to_a_loss_is_called_one():
    family = Family()
    family.night(1, arm(conv=6))
    assert family.night(2, arm(conv=-6))["a"].reason.endswith("which is a loss.")


def test_one_doubt_about_all_of_an_arms_rows_is_given_once():
    doubt = because(Code.MARKED_FAILED, "'valid'", "'no'")
    facts = [replace(fact, doubt=doubt) for fact in arm(conv=6, speed=0)]
    assert Family(METRICS).night(1, facts)["a"].reason.count("not to be used") == 1


@pytest.mark.parametrize(("on", "is_told"), [(13, True), (14, False), (15, True)])
def test_a_near_miss_is_told_if_it_ended_off_its_plan(on, is_told):
    found = Family().night(15, [look("a", on, z=2.1, is_final=True)])["a"]
    assert (found.reason_code, "`planned_days`" in found.reason) == ("near_miss", is_told)


@pytest.mark.parametrize(("matures", "expected"), [(0.1, ("ship", 7)), (0, ("running", 1))])
def test_a_mailing_needs_no_new_users_for_its_days_to_count(matures, expected):
    looks = [look("a", on, z=5 + matures * min(on, 3), users=9_000) for on in range(1, 9)]
    found = Family().night(8, looks)["a"]
    assert (found.verdict, found.day) == expected


@pytest.mark.parametrize(
    ("last", "code"), [(7, "improved"), (5, "improved"), (4, "guardrail_stuck")]
)
def test_a_guardrail_that_only_gets_new_dates_clears_nothing(last, code):
    looks = [look("a", on, z=2 * on**0.5) for on in range(1, 8)]
    looks += [look("a", on, z=2, metric="speed", users=1_000 * min(on, last)) for on in range(1, 8)]
    assert Family(METRICS).night(7, looks)["a"].reason_code == code


@pytest.mark.parametrize(("z", "verdict"), [(-1, "inconclusive"), (-7, "roll_back")])
def test_withdrawing_an_experiment_hides_no_harm(z, verdict):
    family = Family(register=True)
    family.night(4, [look("a", 4, z=z)])
    withdrawal = result("a", 5, kind="withdrawn", variant="", metric="")
    found = family.night(5, [withdrawal])["a"]
    assert (found.verdict, found.p_value) == (verdict, 1)


def _daily(name, days, **columns):
    arms = {"control": 300, "b": 400}
    return [
        {"id": name, "ds": f"2024-03-{1 + on:02}", "started_at": "2024-03-01", "variant": variant}
        | {"users": 3_000 * on, "conversions": conversions * on}
        | columns
        for on in range(1, days + 1)
        for variant, conversions in arms.items()
    ]


def test_an_early_ship_that_is_renamed_or_moved_is_not_shipped_again_in_silence(project):
    project.configure(sources=INBOX + 'snapshot = "ds"')
    project.write(_daily("a", 7))
    project.night("2024-03-09")
    project.write(_daily("a, the winner", 8))
    project.night("2024-03-10")
    assert project.standings() == {"a": "ship", "a, the winner": "review"}
    project.write(_daily("a", 9, family="other"))
    assert "another family" in str(project.night("2024-03-11").warnings)


def test_looks_that_find_no_control_say_so(project):
    project.configure(sources=INBOX + 'snapshot = "ds"')
    control, treatment = _daily("a", 1)
    project.write([control, treatment | {"ds": treatment["ds"] + " 00:00:01"}])
    project.night("2024-03-03")
    assert project.standings("advice") == {"a": "check_data"}
    assert "same time" in project.standings("reason")["a"]

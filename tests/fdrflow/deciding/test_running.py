"""Experiments that are followed while they run. Each begins on day 0, with a plan of 14 days."""

import math
import random
from dataclasses import replace
from datetime import timedelta
from zoneinfo import ZoneInfo

import pytest
from scipy.stats import norm

from fdrcore import day_shares
from fdrflow.model.daily import retested
from fdrflow.model.experiment import experiments_in
from fdrflow.model.facts import series_id
from fdrflow.model.reasons import Code, because
from fdrflow.model.records import Margin, SourceValues
from tests.support.engine import FAMILY, Family, day, look, result

# The margin is six standard errors on day 14.
METRICS = {"conv": {"role": "primary"}, "speed": {"role": "guardrail", "margin": "7.2%"}}
REQUIRED = METRICS | {"speed": METRICS["speed"] | {"required": True}}
NO_HARM = {"conv": {"role": "primary", "margin": "4%"}}


def steady(at_end, days=14):
    """Return the z-scores of an effect with no noise."""
    return [at_end * math.sqrt(number / 14) for number in range(1, days + 1)]


def even(on):
    return 1000 * on


def looks(scores, *, name="a", ends=False, users=even, **fields):
    """Return a look for each score but None. `users` gives each arm's count on a day."""
    return [
        look(name, on, z=z, is_final=ends and on == len(scores), users=users(on), **fields)
        for on, z in enumerate(scores, 1)
        if z is not None
    ]


def speed(scores, **fields):
    return looks(scores, metric="speed", **fields)


def from_day(first, facts, **fields):
    """Change the facts of this day and later ones."""
    changed = [replace(f, **fields) if f.completed_at >= day(first) else f for f in facts]
    return [replace(fact, series=series_id(fact)) for fact in changed]


def split(scores, control, treatment, **fields):
    """Return looks whose arms have these counts on each day."""
    return [
        replace(fact, control_users=control(on), treatment_users=treatment(on))
        for on, fact in enumerate(looks(scores, **fields), 1)
    ]


def answer(facts, after=None, metrics=METRICS, **settings):
    """Return the standing after the last look's day, or after another."""
    last = max((fact.completed_at - day(0)).days for fact in facts)
    return Family(metrics, **settings).night(after or last, [replace(f) for f in facts])["a"]


def summary(standing):
    """Return the advice or else the verdict, with the reason's code and the day."""
    return f"{standing.advice or standing.verdict} {standing.reason_code} {standing.day:g}"


def ramp(on):
    return 1000 * on if on <= 5 else 5000 + 3000 * (on - 5)


SPIKE = [*steady(0.5, 7), 7, 0.6]
RECOVERS = steady(-9, 5) + [(0.26 * n - 4.5) / math.sqrt(n / 14) for n in range(6, 15)]
FAILS_RATIO = because(Code.SAMPLE_RATIO, 1e-9)
SECONDARY, PRIMARY = SourceValues(row_role="secondary"), SourceValues(row_role="primary")
HARMFUL_SPEED = speed(steady(-7))
COURSES = {
    "early": (looks(steady(9)), "ship improved 7"),
    "stopped on a good day": (looks(steady(4, 8), ends=True), "inconclusive near_miss 8"),
    "stopped too soon": (looks(steady(30, 3), ends=True), "review too_early 3"),
    "at its end": (looks(steady(3.1)), "ship improved 14"),
    "promising": (looks(steady(2)), "extend promising 14"),
    "extended": (looks(steady(2.5, 28)), "ship improved 28"),
    "runs out": (looks(steady(1.2, 42)), "inconclusive near_miss 42"),
    "hopeless at its end": (looks(steady(0.5)), "stop_futile futile 14"),
    "futile": (looks(steady(-2, 7)), "stop_futile futile 7"),
    "too soon to be futile": (looks(steady(-2, 6)), "running running 6"),
    "one arm has hope": (
        looks(steady(-2, 8)) + looks(steady(3, 8), variant="c"),
        "running running 8",
    ),
    "a missed day passes its share on": (looks([*steady(3.1, 13), None, 3.2]), "ship improved 15"),
    "but not to a look that ends it": (
        looks([*steady(3.1, 13), None, 3.2], ends=True),
        "inconclusive near_miss 15",
    ),
    "nor to one first seen late": (looks([*[None] * 15, 3.2]), "running running 16"),
    "jumped": (looks(SPIKE), "check_data jumped 9"),
    "spike and a win": (looks([*SPIKE, 2, 3, 4, 5, 6]), "ship improved 14"),
    "spike and a stop": (looks(SPIKE[:-1], ends=True), "review jumped 8"),
    "jumped to harm": (looks([0, 0, 0, -8]), "check_data jumped_to_harm 4"),
    "and back": (looks([0, 0, 0, -8, 1]), "check_data jumped 5"),
    "harmful": (looks(steady(-9, 5)), "stop_harm harm_alarm 5"),
    "an alarm stays": (looks(RECOVERS, ends=True), "roll_back harm_alarm 14"),
    "a harmful arm is off": (
        looks(steady(-9, 5), variant="c") + looks(steady(2, 9)),
        "running running 9",
    ),
    "within its margin": (looks(steady(9)) + speed(steady(-2)), "ship improved 9"),
    "past its margin": (looks(steady(9)) + speed(steady(-14)), "stop_harm harm_alarm 14"),
    "a margin needs users": (looks(steady(9)) + speed(steady(-4.5)), "extend promising 14"),
    "a stale guardrail": (
        looks(steady(9, 9)) + speed([0, 0]),
        "check_data guardrail_missing 9",
    ),
    "fails its ratio": (looks(steady(9, 9), doubt=FAILS_RATIO), "check_data sample_ratio 9"),
    "paused": (
        looks([*steady(4, 4), *[2.1] * 10], users=lambda on: even(min(on, 4))),
        "running paused 4",
    ),
    "a pause moves its end": (
        looks(
            [*steady(3.1, 4), *[1.66] * 3, *steady(3.1)[4:]],
            users=lambda on: even(on - min(max(on - 4, 0), 3)),
        ),
        "ship improved 14",
    ),
    "fading is no pause": (looks(steady(3.1), users=lambda on: 4000 * on**0.4), "ship improved 14"),
    "an odd split": (
        split(steady(9, 9), lambda on: 30_000 * on, lambda on: 28_000 * on),
        "check_data odd_split 9",
    ),
    "a late arm": (
        looks(steady(1, 9)) + looks([*[None] * 7, 9, 9.5], variant="c"),
        "check_data claim_added 9",
    ),
    "a dropped arm": (
        looks(steady(1, 9)) + looks([0, 0], variant="c"),
        "check_data claim_dropped 9",
    ),
    "holds no other": (looks(steady(9)) + looks([0, 0], variant="c"), "ship improved 7"),
    "a moved start": (
        from_day(5, looks(steady(9, 9)), started_at=day(2)),
        "check_data start_moved 9",
    ),
    "a reset": (
        looks(steady(9, 9), users=lambda on: even(on if on < 7 else on - 6)),
        "check_data counts_fell 6",
    ),
    "single days": (
        looks(steady(9, 9), users=lambda on: 1000 + 50 * (on % 2)),
        "check_data not_cumulative 1",
    ),
    "a moved split": (split(steady(9, 9), even, ramp), "check_data split_moved 9"),
    "is a review at its end": (split(steady(9), even, ramp), "review split_moved 14"),
    "as is its harm": (split(steady(-4), even, ramp), "review split_moved 14"),
    "unless the win survives": (split(steady(25), even, ramp), "ship improved 11"),
    "or the harm does": (split(steady(-25), even, ramp, ends=True), "roll_back harm_alarm 14"),
    "a demoted guardrail": (
        looks(steady(9), ends=True) + from_day(4, HARMFUL_SPEED, said=SECONDARY),
        "review margin_not_shown 14",
    ),
    "a promoted guardrail": (
        looks(steady(9), ends=True)
        + from_day(4, speed(steady(-1), ends=True, margin=Margin(0.02, True)), said=PRIMARY),
        "review margin_not_shown 14",
    ),
    "a widened margin": (
        looks(steady(9), ends=True) + from_day(4, HARMFUL_SPEED, margin=Margin(0.5, True)),
        "review margin_not_shown 14",
    ),
    "a sequential p-value has no share": (
        looks(steady(3.5), is_sequential=True),
        "ship improved 8",
    ),
    "a boundary is not extended": (
        looks(steady(2, 28), is_sequential=True, test="interval"),
        "review past_plan 14",
    ),
    "nor is one that turns plain": (
        from_day(14, looks(steady(2.4, 28), is_sequential=True, ends=True), is_sequential=False),
        "review past_plan 28",
    ),
}


@pytest.mark.parametrize("name", COURSES)
def test_each_course_gets_its_answer(name):
    facts, expected = COURSES[name]
    found = answer(facts)
    assert (summary(found), found.reconsider) == (expected, False), found.reason


@pytest.mark.parametrize(
    ("facts", "after", "settings", "expected"),
    [
        (looks(steady(9)), 14, {"min_days": 10}, "ship improved 10"),
        (looks(steady(9)), 14, {"procedure": "batch-bh"}, "ship improved 14"),
        (looks(steady(2)), 14, {"extend": False}, "inconclusive near_miss 14"),
        (looks(steady(2.4, 28)), 28, {"extend": False}, "review past_plan 14"),
        (looks(steady(2, 3)), 9, {}, "check_data looks_stopped 3"),
        (looks(steady(1, 3)), 46, {}, "inconclusive weak_evidence 3"),
        (looks(steady(12, 3), plan=None, ends=True), 3, {}, "review too_early 3"),
        (looks(steady(0), aim="no_harm"), 14, {"metrics": NO_HARM}, "ship within_margins 13"),
        (looks(steady(-1.8), aim="no_harm"), 14, {"metrics": NO_HARM}, "extend promising 14"),
        (looks(steady(-3.3, 9), aim="no_harm"), 9, {"metrics": NO_HARM}, "stop_futile futile 9"),
        (
            looks(steady(-3.3, 9), aim="no_harm") + looks([*[None] * 7, 9, 9], variant="c"),
            *(9, {"metrics": NO_HARM}, "check_data claim_added 9"),
        ),
        (
            from_day(5, looks(steady(0), ends=True), aim="no_harm"),
            *(14, {"metrics": NO_HARM}, "inconclusive weak_evidence 14"),
        ),
    ],
)
def test_settings_aims_and_silence(facts, after, settings, expected):
    found = answer(facts, after, **settings)
    assert summary(found) == expected, found.reason


def test_a_standing_has_the_figures_of_the_library():
    early, running = answer(looks(steady(9))), answer(looks(steady(3, 5)))
    assert early.p_value == pytest.approx(norm.sf(steady(9)[6]) / (0.1 / 7))
    chance = day_shares.chance_to_ship(steady(3)[4], 5, 14, 7, True, running.threshold)
    assert running.chance_to_ship == pytest.approx(chance)


def test_a_chance_counts_only_claims_that_can_ship():
    weak = looks(steady(1.5, 6))
    alone = answer(weak + looks(steady(0, 6), variant="c"))
    late = answer(weak + looks([None, None, 4, 4.5, 5, 5.5], variant="c"))
    assert (late.variant, late.chance_to_ship) == ("b", alone.chance_to_ship)
    held = answer(looks(steady(9, 6)), metrics=REQUIRED)
    assert held.chance_to_ship is None and "speed has not come" in held.reason


def test_each_harmful_arm_is_its_own_question():
    first = looks(steady(-12, 8))
    second = looks(steady(-6, 8), variant="c")
    questions = [answer(first[:days] + second[:days]).question for days in (3, 8)]
    assert questions == ["running stop_harm b", "running stop_harm c"]


@pytest.mark.parametrize("seed", range(3))
def test_the_shares_of_any_looks_add_up_to_no_more_than_one(seed):
    chance = random.Random(seed)
    for _ in range(15):
        family, users, facts = Family(METRICS), 1000, []
        for on in range(1, 60):
            users += chance.choice([0, 0, 100, 1000, 1000, 1000, 5000])
            if chance.random() < 0.8:
                facts.append(look("a", on, z=0, users=users, is_final=chance.random() < 0.1))
        family.read(facts)
        [experiment] = experiments_in(*family.dossiers.values(), FAMILY, family.rules)
        assert 0 < sum(look.share for look in experiment.looks if not look.untimely) <= 1 + 1e-9


@pytest.mark.parametrize(
    ("lift", "verdict"), [(-0.1, "roll_back"), (0, "inconclusive"), (0.2, "ship")]
)
def test_single_days_are_compared_within_days_once_the_split_moves(lift, verdict):
    facts = []
    for on in range(1, 15):
        control, treatment, rate = (27_000, 3_000, 0.03) if on <= 5 else (15_000, 15_000, 0.05)
        fact = look("a", on, z=None, is_daily=True, is_last=on == 14)
        fact.control_users, fact.treatment_users = control, treatment
        fact.control_conversions = round(control * rate)
        fact.treatment_conversions = round(treatment * rate * (1 + lift))
        facts.append(retested(fact))
    found = answer(facts)
    assert (found.verdict, found.relative_effect) == (verdict, pytest.approx(lift, abs=0.025))


def test_a_day_that_is_exported_twice_counts_once():
    def days(*hours):
        for on in range(1, 15):
            for hour in hours:
                fact = look("a", on, z=None, is_daily=True, is_last=(on, hour) == (14, hours[-1]))
                fact.completed_at += timedelta(hours=hour)
                fact.control_users = fact.treatment_users = 10_000
                fact.control_conversions, fact.treatment_conversions = 500, 522
                fact.series = series_id(fact)
                yield retested(fact)

    once, twice = answer(list(days(6))), answer(list(days(0, 6)))
    assert (twice.verdict, twice.p_value) == (once.verdict, once.p_value)
    assert once.verdict == "inconclusive"


@pytest.mark.parametrize("first_respelt", [0, 9, 13], ids=["all", "from day 10", "the end"])
@pytest.mark.parametrize("is_nightly", [True, False])
def test_an_id_that_is_respelt_while_it_runs_is_one_experiment(first_respelt, is_nightly):
    family = Family(METRICS)
    old, new = (looks(steady(3.1), name=name, ends=True) for name in ("Exp A", "exp_a"))
    family.read(old[:9])
    if is_nightly:
        family.night(9)
    family.read(old[9:first_respelt])
    found = family.night(14, new[first_respelt:])
    assert {name: summary(s) for name, s in found.items()} == {"Exp A": "ship improved 14"}
    assert family.epoch.tests == 1


def test_two_spellings_that_run_side_by_side_are_two_experiments():
    facts = looks(steady(3.1), name="Exp A") + looks(steady(2), name="exp_a")
    assert Family(METRICS).night(14, facts).keys() == {"Exp A", "exp_a"}


def test_a_backfill_reuses_no_share():
    family, facts = Family(METRICS), looks([*steady(2.4, 13), 3.1, 2.5])
    assert summary(family.night(15, facts[:13] + facts[14:])["a"]) == "extend promising 15"
    assert summary(family.night(16, facts[13:14])["a"]) == "extend promising 15"


def test_a_backfill_has_its_share_if_no_night_has_spent_it():
    family, facts = Family(METRICS), looks([*steady(2.4, 13), 3.1, 2.5])
    family.night(13, facts[:13])
    family.read(facts[14:])
    assert summary(family.night(15, facts[13:14])["a"]) == "ship improved 14"


def test_one_that_resumes_is_one_test():
    family = Family(METRICS)
    assert family.night(14, looks(steady(2.5), ends=True))["a"].verdict == "inconclusive"
    facts = looks(steady(2.5, 28))
    assert summary(family.night(20, facts[14:20])["a"]) == "running running 20"
    assert summary(family.night(28, facts[20:])["a"]) == "ship improved 28"
    assert (family.epoch.tests, family.epoch.discoveries) == (1, 1)


@pytest.mark.parametrize("hours_apart", [0, 30])
def test_a_guardrails_final_result_belongs_to_the_nearest_end(hours_apart):
    first, resumed = looks(steady(2.5), ends=True), looks(steady(2.5, 28), ends=True)[14:]
    guardrail = speed(steady(0), ends=True)[-1]
    guardrail.completed_at += timedelta(hours=hours_apart)
    found = Family(METRICS).night(28, [*first, guardrail, *resumed])["a"]
    assert summary(found) == "review guardrail_missing 28"


def test_an_outage_closes_nothing():
    family, facts = Family(METRICS), looks(steady(3.1), ends=True)
    assert family.night(25, facts[:5])["a"].verdict == "running"
    assert summary(family.night(26, facts[5:])["a"]) == "ship improved 14"


def test_a_withdrawn_experiment_is_a_miss():
    commands = [result("a", 0, kind="registered"), result("a", 4, kind="withdrawn")]
    found = answer(commands + looks(steady(9)), register=True)
    assert (found.verdict, found.reason_code) == ("inconclusive", "given_up")


def test_seven_days_over_a_change_of_the_clocks_are_seven():
    family, zone = Family(METRICS), ZoneInfo("America/New_York")
    family.rules = replace(family.rules, settings=replace(family.rules.settings, timezone=zone.key))
    start, end = (day(number).replace(tzinfo=zone) for number in (2, 9))
    final = look("a", 9, z=9, start=2, plan=7, is_final=True, completed_at=end)
    final.started_at, final.planned_end = start, end
    assert summary(family.night(10, [final])["a"]) == "ship improved 7"


def test_two_looks_of_one_date_that_differ_are_neither_used():
    found = answer(looks(steady(9, 9)) + looks(steady(-9, 9)))
    assert (found.verdict, found.advice, found.reason_code) == (
        "running",
        "check_data",
        "quarantined",
    )


def test_a_migration_spends_nothing_and_a_weight_multiplies_the_odds():
    alone, beside = Family(NO_HARM), Family(NO_HARM)
    facts = looks(steady(1, 3)) + looks(steady(1, 3), name="heavy", weight=3)
    migration = looks(steady(0, 3), name="migration", aim="no_harm")
    usual, heavy = (found.threshold for found in alone.night(3, facts).values())
    assert heavy / (1 - heavy) == pytest.approx(3 * usual / (1 - usual))
    assert beside.night(3, migration + facts)["a"].threshold == usual


@pytest.mark.parametrize(
    ("later", "code"),
    [
        (looks(steady(9, 9)), None),
        (looks([*steady(9, 7), 6, 5, 4.2, 3.5, 2.9]), None),
        (split(steady(9, 10), lambda on: even(min(on, 7)), even), None),
        (looks([*steady(9, 7), 0.7]), "gain_gone"),
        (looks([*steady(9, 7), 4, 2, -0.1]), "gain_gone"),
        (from_day(8, looks(steady(9, 9)), doubt=FAILS_RATIO), "sample_ratio"),
        (looks(steady(0.2, 9)), "corrected"),
    ],
)
def test_an_early_ship_stands_unless_its_gain_goes(later, code):
    family = Family(METRICS)
    family.night(7, looks(steady(9, 7)))
    found = family.night(12, later)["a"]
    assert (summary(found), found.reconsider) == (f"ship {code or 'improved'} 7", bool(code))


def on_days(days, scores):
    return [z if on in days else None for on, z in enumerate(scores, 1)]


SHIPS_ON_7 = looks(steady(9, 7)) + speed([0] * 7)
WORSENS = [*[None] * 7, -1, -2.2, -3.4, -4.5, -5.5]
OPTIONAL = METRICS | {"speed": {"role": "guardrail", "required": False}}


@pytest.mark.parametrize("is_nightly", [True, False])
@pytest.mark.parametrize(
    ("facts", "metrics", "expected", "is_reconsidered"),
    [
        (SHIPS_ON_7 + speed(WORSENS), OPTIONAL, "ship harm_alarm 7", True),
        (SHIPS_ON_7 + speed([*[None] * 7, 0.3, -0.5, -1]), METRICS, "ship improved 7", False),
        (SHIPS_ON_7 + speed(WORSENS, variant="treatment"), OPTIONAL, "ship harm_alarm 7", True),
        (
            SHIPS_ON_7 + speed(WORSENS, doubt=FAILS_RATIO),
            OPTIONAL,
            "ship guardrail_in_doubt 7",
            True,
        ),
        (
            SHIPS_ON_7 + looks([*[None] * 7, 6], metric="latency"),
            *(METRICS | {"latency": OPTIONAL["speed"]}, "ship guardrail_in_doubt 7", True),
        ),
        (SHIPS_ON_7 + speed([*[None] * 7, -12]), METRICS, "ship jumped_to_harm 7", True),
        (looks(steady(9, 8)) + speed([*[0] * 7, -12]), METRICS, "ship jumped_to_harm 7", True),
        (
            SHIPS_ON_7 + speed([*[None] * 13, -2.4], ends=True),
            *(OPTIONAL, "ship guardrail_harmed 7", True),
        ),
        (SHIPS_ON_7 + speed([*[None] * 13, -2.4]), OPTIONAL, "ship improved 7", False),
        (
            SHIPS_ON_7 + looks(steady(0, 7), variant="c") + speed(steady(-19, 12), variant="c"),
            *(METRICS, "ship improved 7", False),
        ),
        (
            looks(steady(2, 7)) + speed([0] * 7) + speed(WORSENS),
            OPTIONAL,
            "stop_harm harm_alarm 7",
            False,
        ),
        (
            looks(on_days({7, 14}, steady(9)), ends=True) + speed(on_days({3, 5}, steady(-12))),
            *(OPTIONAL, "roll_back harm_alarm 14", False),
        ),
        (
            looks(on_days({7, 14}, steady(9)), ends=True) + speed([None, None, -2.4]),
            *(OPTIONAL, "review guardrail_harmed 14", False),
        ),
        (
            looks(on_days({7, 14}, steady(9)), ends=True) + speed([None, None, -2.4, -1]),
            *(OPTIONAL, "ship improved 7", False),
        ),
    ],
)
def test_a_guardrail_counts_on_days_with_no_claim(
    facts, metrics, expected, is_reconsidered, is_nightly
):
    family = Family(metrics)
    last = max((fact.completed_at - day(0)).days for fact in facts)
    for on in range(1, last + 1):
        family.read([replace(fact) for fact in facts if fact.completed_at == day(on)])
        if is_nightly or on == last:
            family.night(on)
    found = family.standings["a"]
    assert (summary(found), found.reconsider) == (expected, is_reconsidered), found.reason


def test_a_guardrail_that_is_ahead_of_its_claim_holds_it():
    family = Family(OPTIONAL)
    family.night(12, looks(steady(9, 6)) + speed([0] * 7) + speed(WORSENS))
    assert summary(family.night(13, looks(steady(9, 7))[-1:])["a"]) == "stop_harm harm_alarm 7"
    assert not family.decisions


def test_a_guardrail_may_be_watched_after_a_complete_result():
    family = Family(OPTIONAL)
    family.night(7, [result("a", 7, z=6)])
    found = family.night(12, speed(WORSENS))["a"]
    assert (found.verdict, found.reason_code, found.reconsider) == ("ship", "harm_alarm", True)


def guarding(**section):
    return METRICS | {"speed": {"role": "guardrail"} | section}


@pytest.mark.parametrize(
    ("first", "later", "harm", "expected"),
    [
        (METRICS, guarding(margin="50%"), -7, "review margin_not_shown 14"),
        (METRICS, guarding(margin=0.5), -7, "review margin_not_shown 14"),
        (guarding(margin="2%"), guarding(), -1, "review margin_not_shown 14"),
        (guarding(), guarding(margin="50%"), -2.1, "review past_margin 14"),
        (METRICS, guarding(role="secondary"), -7, "review margin_not_shown 14"),
        (METRICS, {"conv": METRICS["conv"]}, -7, "review margin_not_shown 14"),
        (guarding(higher_is_better=False), {"conv": METRICS["conv"]}, 9, "roll_back harm_alarm 14"),
        (guarding(role="primary"), guarding(role="secondary"), -9, "roll_back harm_alarm 14"),
        (guarding(margin="2%"), guarding(role="primary"), -1, "review margin_not_shown 14"),
        (guarding(margin="50%"), METRICS, -7, "review margin_not_shown 14"),
        (guarding(role="secondary"), METRICS, -7, "review margin_not_shown 14"),
        (guarding(role="secondary"), guarding(margin="50%"), -7, "ship improved 7"),
        (guarding(), guarding(higher_is_better=False), -7, "ship improved 7"),
    ],
)
def test_metrics_may_only_get_stricter_once_it_is_watched(first, later, harm, expected):
    scores = [-2.1] * 14 if harm == -2.1 else steady(harm)
    family, facts = Family(first), looks(steady(9), ends=True) + speed(scores, ends=True)
    family.night(4, [fact for fact in facts if fact.completed_at <= day(4)])
    family.configure(later)
    found = family.night(14, [fact for fact in facts if fact.completed_at > day(4)])["a"]
    assert (summary(found), found.reconsider) == (expected, False), found.reason


def test_nightly_turns_and_a_shuffled_catch_up_agree():
    chance, facts = random.Random(0), []
    for number in range(12):
        effect, length = chance.choice([0, 0, 4, 6, -6]), chance.choice([6, 14, 16])
        for variant in chance.choice(["b", "bc"]):
            walk = [chance.gauss(effect / 14, 14**-0.5) for _ in range(length)]
            scores = [sum(walk[:n]) / math.sqrt(n / 14) for n in range(1, length + 1)]
            facts += looks(scores, name=f"e{number}", variant=variant, ends=number % 2 == 0)
        facts.append(result(f"whole{number}", number + 1, z=effect))
    nightly, caught_up = Family(METRICS), Family(METRICS)
    for on in range(1, 18):
        nightly.night(on, [replace(fact) for fact in facts if fact.completed_at == day(on)])
    assert caught_up.night(17, chance.sample(facts, len(facts))) == nightly.standings
    verdicts = {standing.verdict for standing in nightly.standings.values()}
    assert {"ship", "roll_back", "inconclusive", "running"} <= verdicts

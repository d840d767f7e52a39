"""The rules alone, on many seeded families: how and when the facts are read does not matter."""

import math
from collections import defaultdict
from dataclasses import asdict, replace
from random import Random

import pytest

from tests.support.engine import Family, day, look, result

pytestmark = pytest.mark.parametrize(
    "seed", [*range(20), *(pytest.param(n, marks=pytest.mark.slow) for n in range(20, 200))]
)
DAYS = 22
METRICS = {"conv": {"role": "primary", "margin": "9%"}, "speed": {"role": "guardrail"}}
PROCEDURES = ["step-down-investing"] * 3 + ["batch-bh", "saffron-star"]
# Ids of runs and transactions, and times on the clock.
_INCIDENTAL = {"run_id", "commit_id", "turn", "decided_at", "is_news"}


def facts_by_day(chance, registers):
    """Return facts that are never late: arms, guardrails, gaps, early ends, resumptions, reruns."""
    found = defaultdict(list)
    for name in "abcde":
        start, plan = chance.randrange(6), chance.choice([2, 3, 4])
        if registers and chance.random() < 0.8:
            own = {"started_at": day(start), "planned_end": day(start + plan)}
            command = {"kind": "registered", "variant": "", "metric": ""}
            found[start].append(result(name, start, **command, **chance.choice([own, {}])))
            if chance.random() < 0.15:
                found[start].append(result(name, start + 0.5, **command | {"kind": "withdrawn"}))
        for _ in range(chance.choice([1, 1, 2])):
            for on, fact in _run(chance, name, start, plan):
                found[on].append(fact)
            start += 2 * plan + 3
    return found


def _run(chance, name, start, plan):
    length = chance.choice([plan, plan, plan - 1, 2 * plan])
    is_watched, aim = chance.random() < 0.7, chance.choice([None] * 8 + ["no_harm"])
    ends = chance.choice([[length]] * 4 + [[], [length, length + 2]]) if is_watched else [length]
    given_plan, weight = chance.choice([plan] * 4 + [None]), chance.choice([None] * 4 + [2])
    series = [(arm, metric) for arm in chance.choice(["b", "bc"]) for metric in METRICS]
    drift = {
        key: chance.choice([0, 0, 1.5, 3, -2] if "conv" in key else [0] * 5 + [-3])
        for key in series
    }
    totals, was_seen, users = dict.fromkeys(series, 0.0), False, 0
    for age in range(1, max([length, *ends]) + 1):
        totals = {key: total + chance.gauss(drift[key]) for key, total in totals.items()}
        if age not in ends and not (is_watched and chance.random() < 0.8):
            continue
        design = {"start": start, "plan": given_plan, "is_final": age in ends}
        design |= {"aim": aim, "weight": weight}
        # Now and then a look lacks its guardrail, or all else, or has had no new users.
        lacking = chance.choice([None] * 12 + ["speed", "speed", None if age in ends else "conv"])
        users += 1_000 * (not users or chance.random() < 0.9)
        design["users"] = users
        for arm, metric in series:
            if metric != lacking:
                figures = {"z": totals[arm, metric] / math.sqrt(age), "unit_id": f"day {age}"}
                on = start + age
                yield on, look(name, on, variant=arm, metric=metric, **figures, **design)
        was_seen |= age not in ends
        if not was_seen:
            return  # A second result of one that was never seen to run is a correction.


@pytest.fixture
def case(seed):
    chance = Random(seed)
    settings = {"procedure": chance.choice(PROCEDURES), "register": chance.random() < 0.4}
    settings |= chance.choice([{}, {}, {"extend": False}])
    if not settings["register"]:  # A run in mid-week answers registrations in their own order.
        settings["batch"] = chance.choice(["day", "day", "week"])
    guardrail = chance.choice([{}, {"required": True}, {"required": False}, {"margin": "12%"}])
    metrics = METRICS | {"speed": METRICS["speed"] | guardrail}
    facts = facts_by_day(chance, settings["register"])

    def family():
        return Family(metrics, min_days=2, **settings)

    def facts_of(*days):
        return [replace(fact) for on in days for fact in facts[on]]

    return family, facts_of


def derived(family):
    entries = [entry for dossier in family.dossiers.values() for entry in dossier.entries]
    records = [*family.standings.values(), *family.decisions.values(), *entries]
    found = {(type(record).__name__, record.experiment_id): asdict(record) for record in records}
    found["Epoch", ""] = asdict(family.epoch)
    return {
        (*key, name): value
        for key, cells in found.items()
        for name, value in cells.items()
        if name not in _INCIDENTAL
    }


def test_nightly_runs_equal_one_catch_up_in_any_order(case, seed):
    new, facts_of = case
    nightly, caught_up, rows = new(), new(), []
    for on in range(DAYS):
        nightly.night(on, facts_of(on))
        caught_up.read([command for command in facts_of(on) if not command.metric])
        rows += (row for row in facts_of(on) if row.metric)
    Random(seed).shuffle(rows)
    caught_up.night(DAYS - 1, rows)
    assert derived(caught_up) == derived(nightly)
    assert nightly.decisions


def test_a_night_that_runs_again_changes_nothing(case):
    new, facts_of = case
    family = new()
    for on in range(DAYS):
        family.night(on, facts_of(on))
        before = derived(family)
        family.night(on)
        assert derived(family) == before

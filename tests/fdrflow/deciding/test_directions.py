"""A budget for each direction, and the interval at a threshold, through the nightly job."""

import sqlite3
from collections import Counter
from contextlib import closing
from itertools import groupby
from operator import itemgetter

import pytest
import sqlalchemy as sa

import fdrcore
import fdrflow
from fdrstore.ledger import families
from tests.support import old_ledgers
from tests.support.project import Project, row, synthetic_rows

SEPARATE = '[defaults]\ndirections = "separate"\n'
ARMS = [
    row("mixed", 1e-6, variant="b", effect=1),
    row("mixed", 1e-9, variant="c", effect=-1),
    row("good", 1e-6, variant="b", effect=1),
    row("good", 0.2, variant="c", effect=0.2),
    row("alone", 0.3, effect=-1),
]


def thresholds_by_fdrcore(name, decisions):
    """Replay decisions through a fresh procedure, and return each one's level and threshold."""
    procedure, found = fdrcore.create(name), []
    for _, batch in groupby(decisions, itemgetter("batch")):
        outcome = procedure.test([one["p_value"] for one in batch])
        found += zip(outcome.levels, outcome.thresholds, strict=True)
    return found, procedure


def test_each_direction_is_decided_as_by_its_own_copy_of_the_procedure(project):
    names = ("step-down-investing", "batch-bh", "saffron")
    sections = (f'[families.family-{n}]\nprocedure = "{name}"\n' for n, name in enumerate(names))
    project.configure(SEPARATE + "".join(sections))
    rows = [one | {"higher_is_better": n % 4 > 0} for n, one in enumerate(synthetic_rows(150))]
    better = {
        one["experiment_id"] for one in rows if (one["effect"] > 0) == one["higher_is_better"]
    }
    project.write(rows)
    project.night("2024-03-06")
    project.night()

    decisions, batches = project.decisions(), project.published("batches")
    assert {one["experiment_id"] for one in decisions if one["direction"] == "better"} == better
    for number, name in enumerate(names):
        family = f"family-{number}"
        theirs = [one for one in decisions if one["family"] == family]
        assert [one["sequence"] for one in theirs] == list(range(1, len(theirs) + 1))
        last = max((one for one in batches if one["family"] == family), key=itemgetter("batch"))
        for direction, budget in (("better", "budget"), ("worse", "harm_budget")):
            side = [one for one in theirs if one["direction"] == direction]
            expected, procedure = thresholds_by_fdrcore(name, side)
            assert [(one["level"], one["threshold"]) for one in side] == expected
            assert last[budget] == procedure.budget


def test_a_configuration_that_names_neither_setting_decides_as_before(project):
    project.write(synthetic_rows(60, families=1))
    project.night()
    decisions = project.decisions()
    assert {(one["procedure"], one["direction"]) for one in decisions} == {("paced-batch-bh", None)}
    expected, _ = thresholds_by_fdrcore("paced-batch-bh", decisions)
    assert [(one["level"], one["threshold"]) for one in decisions] == expected
    assert {one["harm_budget"] for one in project.published("batches")} == {None}


def test_a_harmful_arm_no_longer_hides_a_winner(project):
    path = project.write(ARMS)
    shared = fdrflow.decide(path, combine="simes").set_index("experiment_id")
    assert shared.verdict["mixed"] == "roll_back"

    project.configure(SEPARATE + 'combine = "simes"')
    project.night()
    found = {(one["experiment_id"], one["direction"]): one for one in project.decisions()}
    assert {key: (one["variant"], one["verdict"]) for key, one in found.items()} == {
        ("mixed", "better"): ("b", "ship"),
        ("mixed", "worse"): ("c", "roll_back"),
        ("good", "better"): ("b", "ship"),
        ("good", "worse"): ("c", "inconclusive"),
        ("alone", "worse"): (None, "inconclusive"),
    }
    assert len({one["decision_id"] for one in found.values()}) == 5
    # Simes's rule doubles the smaller of two one-sided p-values, and one row is not halved.
    assert found["mixed", "better"]["p_value"] == pytest.approx(1e-6)
    assert found["alone", "worse"]["p_value"] == 0.3
    assert found["good", "worse"]["effect_low"] is None
    assert project.night(reconcile=True).decisions == 0


def test_a_result_with_no_sign_goes_with_the_better_ones_and_is_reviewed(project):
    project.configure(SEPARATE)
    project.write([row("none", 1e-9, effect=""), row("zero", 1e-9, effect=0)])
    project.night()
    assert [(one["direction"], one["verdict"]) for one in project.decisions()] == [
        ("better", "review")
    ] * 2


@pytest.mark.parametrize(
    ("setting", "why"),
    [
        ('alternative = "greater"', "one direction only"),
        ('procedure = "e-lond"', "takes e-values"),
        ('procedure = "saffron-star"', "before there is a sign"),
    ],
)
def test_settings_that_cannot_keep_two_budgets_are_refused(project, setting, why):
    project.configure(SEPARATE + setting)
    project.write([row("a", 1e-9, effect=1, e_value=1e9)])
    result = project.command("run", "--direct")
    assert result.exit_code != 0
    assert why in result.output
    assert 'directions = "shared"' in result.output
    project.configure()
    assert project.decisions() == []


def test_the_setting_is_frozen_at_the_first_decision(project):
    project.write([row("a", effect=1), row("b", day=5, effect=1)])
    project.night("2024-03-03")
    project.configure(SEPARATE)
    [failure] = project.night(fails=True).failures
    assert 'directions was "shared" and is now "separate"' in failure
    assert list(project.decided()) == ["a"]


def decide_arms(project):
    project.configure(SEPARATE + 'combine = "simes"')
    project.write([*ARMS, row("later", 0.01, day=2, effect=1)])
    project.night()
    return project


@pytest.mark.parametrize(
    "statement",
    [
        "UPDATE ledger_decisions SET direction = 'better' WHERE experiment_id = 'alone'",
        "UPDATE ledger_decisions SET level = level * 1.001 WHERE direction = 'worse'",
        "UPDATE ledger_decisions SET effect_low = effect_low / 2",
        "UPDATE ledger_members SET effect = -effect WHERE experiment_id = 'good'",
        "UPDATE ledger_batches SET harm_budget = harm_budget * 2",
        "UPDATE ledger_epochs SET harm_state = state",
    ],
)
def test_verify_notices_tampering_with_either_direction(project, statement):
    assert decide_arms(project).command("verify").exit_code == 0
    with closing(sqlite3.connect(project.folder / "state.db")) as ledger, ledger:
        for [name] in ledger.execute(
            "SELECT name FROM sqlite_master WHERE type = 'trigger'"
        ).fetchall():
            ledger.execute(f"DROP TRIGGER {name}")
        ledger.execute(statement)
    result = project.command("verify")
    assert (result.exit_code, "default" in result.stdout) == (1, True), result.output


def test_the_warehouses_keys_stay_keys_and_its_views_count_each_decision(any_project):
    decisions = decide_arms(any_project).published()
    batches = any_project.published("batches")
    for rows, key in (
        (decisions, ["decision_id"]),
        (decisions, ["family", "epoch", "sequence"]),
        (batches, ["family", "epoch", "batch"]),
    ):
        assert set(Counter(map(itemgetter(*key), rows)).values()) == {1}
    assert {one["batch"]: one["tests"] for one in batches} == {1: 5, 2: 1}

    url = any_project.warehouse_url or f"duckdb:///{any_project.folder}/warehouse.duckdb"
    verdicts = Counter(one["verdict"] for one in decisions)
    with sa.create_engine(url, poolclass=sa.NullPool).connect() as connection:
        for view in ("fdr_family_status", "fdr_team_summary"):
            query = f"SELECT tests, ship, roll_back, inconclusive FROM {view}"
            [counts] = connection.exec_driver_sql(query)
            assert tuple(counts) == (6, verdicts["ship"], 1, verdicts["inconclusive"])
        budget = connection.exec_driver_sql("SELECT budget FROM fdr_family_status").scalar_one()
    with any_project.ledger.read() as connection:
        assert budget == families.current_epochs(connection)["default"].budget


def test_the_interval_excludes_0_just_when_the_result_is_a_discovery(project):
    project.configure(
        '[families.family-0]\ndirections = "separate"\n[families.family-1]\n'
        '[families.family-2]\nalternative = "greater"'
    )
    rows = synthetic_rows(200)
    for one in rows:
        if one["family"] == "family-2":
            one["effect"] = abs(one["effect"]) * (1 if one["p_value"] < 0.5 else -1)
    project.write(rows)
    project.night()
    decisions = project.decisions()
    for one in decisions:
        low, high = one["effect_low"], one["effect_high"]
        assert (high is None) == (one["family"] == "family-2")
        assert (low > 0 or (high is not None and high < 0)) == one["discovery"]
    assert 0 < sum(one["discovery"] for one in decisions) < len(decisions)


def test_there_is_no_interval_where_it_makes_no_sense(project):
    cases = [(1e-9, ""), (0.5, 0), ("<0.0001", 1), (0, 1), (1, 1)]
    project.write([row(f"e{n}", p, effect=effect) for n, (p, effect) in enumerate(cases)])
    project.night()
    ends = [(one["effect_low"], one["effect_high"]) for one in project.decisions()]
    assert ends == [(None, None)] * len(cases)


def test_a_migrated_ledger_has_the_intervals_of_a_new_one(project, tmp_path_factory, monkeypatch):
    monkeypatch.setenv("FIXTURE_HOOK", "json://127.0.0.1/")
    old_ledgers.load(project, "0001")
    migrated = [one for one in project.decisions() if one["effect"]]

    fresh = Project(tmp_path_factory.mktemp("fresh"))
    names = {one["family"] for one in migrated}
    fresh.configure("".join(f'[families."{name}"]\nprocedure = "{name}"\n' for name in names))
    given = ("family", "experiment_id", "completed_at", "p_value", "effect")
    fresh.write(
        [{key: one[key] for key in given} | {"e_value": 1 / one["p_value"]} for one in migrated]
    )
    fresh.night()
    assert any(one["effect_low"] for one in migrated)
    for end in ("effect_low", "effect_high"):
        assert {one["experiment_id"]: one[end] for one in migrated} == pytest.approx(
            fresh.decided(end)
        )

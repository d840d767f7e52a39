"""Each experiment's standing, and the evidence behind it, as commands and tables give them."""

import hashlib

import pytest

import fdrflow
from tests.support.project import row

pytestmark = pytest.mark.ledger_only

STANDINGS = {
    "win": ("ship", "improved"),
    "harm": ("roll_back", "harmed"),
    "unsigned": ("review", "no_sign"),
    "close": ("inconclusive", "near_miss"),
    "flat": ("inconclusive", "weak_evidence"),
    "tomorrow": ("waiting", "undecided"),
    "broken": ("waiting", "quarantined"),
    "orphan": ("waiting", "no_primary"),
    "live": ("running", "running"),
}
ROWS = [
    row("win", 1e-9, effect=1, team="Red"),
    row("harm", 1e-9, effect=-1, team="blue"),
    row("unsigned", 1e-9, day=2),
    row("close", 0.049, day=3, effect=1, family="other"),
    row("flat", 0.9, day=4, effect=1),
    row("tomorrow", day=20),
    row("broken", "n.s."),
    row("orphan", metric="speed", role="guardrail"),
    row("live", "", completed_at=""),
]


@pytest.fixture
def decided(project):
    project.write(ROWS)
    project.night("2024-03-10")
    return project


def test_every_experiment_has_one_standing_wherever_it_is_shown(decided):
    listed = decided.listed("experiments")
    assert {o["experiment_id"]: (o["verdict"], o["reason_code"]) for o in listed} == STANDINGS
    frame = fdrflow.Project(decided.path).experiments()
    assert (list(frame), frame.reason.tolist()) == (list(listed[0]), [o["reason"] for o in listed])
    published = [{key: one[key] for key in listed[0]} for one in decided.published("experiments")]
    assert sorted(published, key=lambda one: (one["family"], one["experiment_id"])) == listed
    for one in listed:
        assert (
            decided.command("explain", one["experiment_id"]).stdout.split("\n")[1] == one["reason"]
        )


def test_the_filters_are_those_of_decisions(decided):
    for flags, names in (
        (["--open"], "harm unsigned win"),
        (["--discoveries", "--team", "red"], "win"),
        (["--near-misses"], "close"),
        (["--family", "Other"], "close"),
        (["--verdict", "waiting"], "broken orphan tomorrow"),
        (["--verdict", "inconclusive", "--limit", 1], "flat"),
    ):
        assert [o["experiment_id"] for o in decided.listed("experiments", *flags)] == names.split()
    misspelt = decided.command("experiments", "--family", "otter")
    assert (misspelt.exit_code, "did you mean 'other'" in misspelt.stderr) == (2, True)


def test_the_warehouse_follows_a_standing_that_changes_or_ends(decided):
    decided.published("experiments")
    later = [row("win", 0.6, effect=1, team="Red"), *ROWS[1:-1]]
    decided.write(later)
    decided.night("2024-03-22")
    now = {
        o["experiment_id"]: (o["verdict"], o["reconsider"])
        for o in decided.published("experiments")
    }
    assert (now["win"], now["tomorrow"]) == (("ship", True), ("inconclusive", False))
    assert "live" not in now
    assert decided.command("verify").exit_code == 0


def test_the_evidence_keeps_what_a_verdict_used_beside_its_correction(project):
    def arms(conversions):
        return [
            row("a", "", variant=name, users=10_000, conversions=number)
            for name, number in (("control", 500), ("b", conversions))
        ]

    hashes = []
    for conversions in (700, 510):
        hashes.append(hashlib.sha256(project.write(arms(conversions)).read_bytes()).hexdigest())
        project.night()
    project.night(reconcile=True)

    results = sorted(project.published("results"), key=lambda one: one["seen_at"])
    assert [(o["control_conversions"], o["treatment_conversions"]) for o in results] == [
        (500, 700),
        (500, 510),
    ]
    assert [one["file_hash"] for one in results] == hashes
    assert {(o["variant"], o["role"], o["source"], o["position"]) for o in results} == {
        ("b", "primary", "inbox/results.csv", "line 3")
    }
    assert results[0]["p_value"] / 2 == project.decided()["a"]
    # The decision keeps what it saw, and the standing shows the lift as it now is.
    assert project.decided("effect")["a"] == pytest.approx(0.02)
    assert project.standings("relative_effect")["a"] == pytest.approx(0.02)

"""Which facts count, as tables. A story is a list of runs, and a run a list of facts."""

from dataclasses import replace

import pytest

from fdrflow.model.facts import current_facts, runs_of
from tests.support.engine import day, look, result

DECIDED = "decided"


def says(file, p_value, on=1, **fields):
    """Return what a file says of a result. A p-value of None makes it a bad row."""
    problem = "it is bad" if p_value is None else None
    return result("a", on, p_value=p_value, problem=problem, unit_id=file, **fields)


def drops(file, kind="removed", **fields):
    return replace(says(file, 0.5, **fields), kind=kind, p_value=None, completed_at=None)


def settled(story):
    facts, decided = [], None
    for number, run in enumerate(story, 1):
        if run == DECIDED:
            decided = 100 * number
            continue
        for place, fact in enumerate(run):
            reading = 100 * number + sorted({fact.unit_id for fact in run}).index(fact.unit_id)
            facts.append(replace(fact, reading=reading, number=place, run_id=str(number)))
    return current_facts(sorted(facts, key=lambda fact: fact.reading), decided)


def p_values(facts):
    return sorted((fact.p_value for fact in facts), key=str)


SPEED = {"metric": "speed", "role": "guardrail"}
# Each story, then the p-values that count, and those in quarantine.
UNDECIDED = {
    "an edit": ([[says("x", 0.1)], [says("x", 0.2)]], [0.2], []),
    "a deletion": ([[says("x", 0.1)], [drops("x")]], [0.1], []),
    "a rename": ([[says("x", 0.1)], [drops("x", "renamed")]], [], []),
    "equal copies": ([[says("x", 0.1), says("y", 0.1)]], [0.1], []),
    "two spellings": ([[says("x", 0.1, variant="B"), says("x", 0.1)]], [0.1], []),
    "copies that differ": ([[says("x", 0.1)], [says("y", 0.2)]], [], [0.1, 0.2]),
    "or differ in date": ([[says("x", 0.1), says("y", 0.1, 2)]], [], [0.1, 0.1]),
    "one is removed": ([[says("x", 0.1), says("y", 0.2)], [drops("y")]], [0.1], []),
    "then the other": ([[says("x", 0.1), says("y", 0.2)], [drops("x")], [drops("y")]], [0.2], []),
    "both at once": ([[says("x", 0.1), says("y", 0.2)], [drops("x"), drops("y")]], [], []),
    "a bad copy disputes": ([[says("x", 0.1)], [says("y", None)]], [], [0.1, None]),
    "until it goes": ([[says("x", 0.1), says("y", None)], [drops("y")]], [0.1], []),
    "but not if the valid one moves": (
        [[says("x", 0.1), says("y", None)], [drops("x"), says("z", 0.1)]],
        [],
        [0.1, None],
    ),
    "a later file corrects a bad row": ([[says("x", None)], [says("y", 0.2)]], [0.2], []),
    "a row is spoilt": ([[says("x", 0.1)], [says("x", None)]], [], [None]),
    "by an older version": (
        [[says("x", 0.1, version=3)], [says("x", None, version=1)]],
        [],
        [None],
    ),
    "the latest version": ([[says("x", 0.9, version=2)], [says("y", 0.1, version=1)]], [0.9], []),
    "even if removed": (
        [[says("x", 0.9, version=2), says("y", 0.1, version=1)], [drops("x")]],
        [0.9],
        [],
    ),
    "even if bad": ([[says("x", None, version=2)], [says("y", 0.1, version=1)]], [], [None]),
    "an older bad version": ([[says("x", None, version=1), says("y", 0.1, version=2)]], [0.1], []),
    "an older version, once the newer ones are taken back": (
        [[*(says("x", p, version=2) for p in (0.1, 0.2)), says("y", 0.3, version=1)], [drops("x")]],
        [0.3],
        [],
    ),
    "a bad guardrail is removed": (
        [[says("x", 0.1), says("x", None, **SPEED)], [drops("x", **SPEED)]],
        [0.1],
        [],
    ),
    "or only leaves with its file": (
        [[says("x", 0.1), says("x", None, **SPEED)], [drops("x"), drops("x", **SPEED)]],
        [0.1],
        [None],
    ),
    "as do its copies that differ": (
        [
            [says("x", 0.1), says("x", 0.2, **SPEED), says("x", 0.3, **SPEED)],
            [drops("x"), drops("x", **SPEED)],
        ],
        [0.1],
        [0.2, 0.3],
    ),
    "a look that the run dated, after the end": (
        [[says("x", 0.1, 3, kind="look", is_undated=True)], [says("x", 0.2, 2)]],
        [0.2],
        [],
    ),
}


@pytest.mark.parametrize(("story", "rows", "unusable"), UNDECIDED.values(), ids=UNDECIDED)
def test_what_counts_before_a_decision(story, rows, unusable):
    for runs in (story, [*story, DECIDED]):  # A decision by itself changes nothing.
        current = settled(runs)
        assert (p_values(current.rows), p_values(current.unusable)) == (rows, unusable)
        assert current.corrections == current.reruns == []


FIRST = [[says("x", 0.1)], DECIDED]
# Each story, then the p-values that count, and each correction's old and new one.
AFTERWARDS = {
    "an edit": ([*FIRST, [says("x", 0.2)]], [0.2], [(0.1, 0.2)]),
    "which is taken back": ([*FIRST, [says("x", 0.2)], [says("x", 0.1)]], [0.1], []),
    "a new file": ([*FIRST, [says("y", 0.2)]], [0.2], [(0.1, 0.2)]),
    "which is archived": ([*FIRST, [says("y", 0.2)], [drops("y")]], [0.2], [(0.1, 0.2)]),
    "while the old file moves": (
        [*FIRST, [says("y", 0.2)], [drops("x"), says("z", 0.1)]],
        [0.2],
        [(0.1, 0.2)],
    ),
    "a copy": ([*FIRST, [says("y", 0.1)]], [0.1], []),
    "a bad copy": ([*FIRST, [says("x", None)]], [0.1], []),
    "a rename": ([*FIRST, [drops("x", "renamed"), says("x", 0.1, variant="c")]], [0.1], []),
    "a late guardrail": ([*FIRST, [says("y", 0.2, **SPEED)]], [0.1, 0.2], [(None, 0.2)]),
    "an older version": (
        [[says("x", 0.1, version=2)], DECIDED, [says("y", 0.2, version=1)]],
        [0.1],
        [],
    ),
    "a rival that was removed in time": (
        [[says("x", 0.1)], [says("y", 0.2)], [drops("y")], DECIDED, [says("z", 0.1)]],
        [0.1],
        [],
    ),
}


@pytest.mark.parametrize(("story", "rows", "corrections"), AFTERWARDS.values(), ids=AFTERWARDS)
def test_what_counts_after_a_decision(story, rows, corrections):
    current = settled(story)
    found = [(seen and seen.p_value, new.p_value) for seen, new in current.corrections]
    assert (p_values(current.rows), found) == (rows, corrections)


@pytest.mark.parametrize(("on", "is_rerun"), [(7, False), (8, True)])
def test_a_result_from_a_week_later_is_no_correction(on, is_rerun):
    current = settled([*FIRST, [says("x", 0.2, on)]])
    assert p_values(current.rows) == [0.1 if is_rerun else 0.2]
    assert (len(current.reruns), len(current.corrections)) == (is_rerun, not is_rerun)


@pytest.mark.parametrize(
    ("later", "is_abandoned"),
    [
        ([], True),
        ([[drops("x", "removed")]], True),
        ([[look("a", 5, z=1)]], False),
        ([[look("a", 5, z=1)], [result("a", 6, kind="abandoned")]], True),
    ],
)
def test_an_abandoned_experiment_is_revived_only_by_new_figures(later, is_abandoned):
    story = [[look("a", 3, z=1)], [result("a", 4, kind="abandoned")], *later]
    assert bool(settled(story).commands) == is_abandoned


@pytest.mark.parametrize(
    ("second", "runs"),
    [
        (look("a", 6, z=1), 1),
        (look("a", 6, z=1, started_at=day(1)), 1),
        (look("a", 6, z=1, start=4), 2),
        (look("a", 30, z=1, start=10), 2),
    ],
)
def test_a_later_start_is_a_new_run_only_if_the_counts_begin_again(second, runs):
    assert len(runs_of([look("a", 5, z=1), second])) == runs

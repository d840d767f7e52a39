"""Tests that start and finish as they happen, under every rule for overlapping tests."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fdrcore
from tests.fdrcore.streams import caps, p_values, seeded, through_json

NAMES = [name for name in fdrcore.names() if fdrcore.lookup(name).conflict_keywords]
every_rule = pytest.mark.parametrize("name", NAMES)
thorough = settings(seeded, max_examples=60)
# For each test: its p-value, and how many later tests start before it finishes.
experiments = st.lists(
    st.tuples(p_values | st.just(0.4), st.integers(0, 6)), min_size=1, max_size=14
)


def decision_times(tests):
    return [min(position + wait, len(tests)) for position, (_, wait) in enumerate(tests, 1)]


def live(procedure, tests, shuffle=list):
    """Start and finish each test in turn, saving and restoring around every step."""
    started, rejected, ends = [], {}, decision_times(tests)
    for now in range(1, len(tests) + 1):
        promised = procedure.next_threshold()
        started.append(procedure.start())
        assert (started[-1].position, started[-1].threshold) == (now, promised)
        for position in shuffle([i for i, end in enumerate(ends, 1) if end == now]):
            procedure = through_json(procedure)
            assert started[position - 1] in procedure.unfinished
            rejected[position] = procedure.finish(position, tests[position - 1][0])
        procedure = through_json(procedure)
    return procedure, started, [rejected[position] for position in sorted(rejected)]


def test_the_rules_that_take_conflicts_are_those_that_can_start_and_finish():
    able = [n for n in fdrcore.names() if issubclass(fdrcore.lookup(n), fdrcore.OverlapProcedure)]
    assert able == NAMES


@every_rule
@thorough
@given(tests=experiments, cap=caps, rng=st.randoms())
def test_it_gives_exactly_the_levels_of_the_decision_times(name, tests, cap, rng):
    whole = fdrcore.create(name, **cap)
    expected = whole.test([p for p, _ in tests], decision_times=decision_times(tests))
    procedure, started, rejected = live(
        fdrcore.create(name, **cap), tests, lambda due: rng.sample(due, len(due))
    )
    assert [each.level for each in started] == expected.levels.tolist()
    assert [each.threshold for each in started] == expected.thresholds.tolist()
    assert rejected == expected.rejected.tolist()
    assert (procedure.tests, procedure.discoveries) == (whole.tests, whole.discoveries)
    assert (procedure.unfinished, procedure.next_threshold()) == ((), whole.next_threshold())
    assert procedure.budget == pytest.approx(whole.budget)


@every_rule
@thorough
@given(tests=experiments, data=st.data())
def test_no_level_depends_on_the_p_value_of_an_unfinished_test(name, tests, data):
    now, ends = data.draw(st.integers(1, len(tests))), decision_times(tests)
    p = [value for value, _ in tests]
    others = st.sampled_from([0.0, 0.2, 0.4, 0.9])
    changed = [data.draw(others) if end >= now else v for v, end in zip(p, ends, strict=True)]
    before, after = (fdrcore.create(name).test(each, decision_times=ends) for each in (p, changed))
    assert after.levels[:now].tolist() == before.levels[:now].tolist()


@every_rule
def test_a_batch_can_be_tested_while_others_are_unfinished(name):
    procedure, whole = fdrcore.create(name), fdrcore.create(name)
    expected = whole.test([0.0, 0.0, 0.4], decision_times=[2, 2, 3]).levels.tolist()
    first = procedure.start()
    second = procedure.test([0.0]).levels[0]
    assert procedure.finish(first.position, 0.0)
    assert [first.level, second, procedure.start().level] == expected


@every_rule
def test_an_unfinished_test_holds_its_payment_and_is_no_stop(name):
    procedure = fdrcore.create(name, gamma=[1])
    started = procedure.start()
    assert (procedure.budget, procedure.stopped) == (0, None)
    assert procedure.next_threshold() == fdrcore.REJECT_NOTHING
    assert not procedure.finish(started.position, 0.4 if "addis" in name else 1.0)
    assert procedure.stopped


@every_rule
@pytest.mark.parametrize(
    ("position", "p", "message"),
    [
        (1, 0.0, "No test is unfinished at position 1"),
        (3, 0.0, "No test is unfinished at position 3"),
        (True, 0.0, "position must be a whole number"),
        (2, 1.5, r"p must be in \[0, 1\]"),
        (2, math.nan, "p must be a finite number"),
        (2, "0.01", "p must be a number"),
    ],
)
def test_a_refused_finish_changes_nothing(name, position, p, message):
    procedure = fdrcore.create(name)
    procedure.finish(procedure.start().position, 0.0)
    procedure.start()
    before = procedure.to_dict()
    with pytest.raises(ValueError, match=message):
        procedure.finish(position, p)
    assert procedure.to_dict() == before


@pytest.mark.parametrize(
    "unfinished", [[[9, 0.1, 0.1]], [[1, 0.1, 0.1]], [[2, 0.1, 0.1]] * 2, [[2, -1, 0.1]], [[2]]]
)
def test_refuses_damaged_unfinished_tests(unfinished):
    procedure = fdrcore.create("addis-star")
    procedure.start(), procedure.start(), procedure.finish(1, 0.0)
    saved = procedure.to_dict()
    with pytest.raises(ValueError, match="cannot be restored"):
        fdrcore.restore(saved | {"state": saved["state"] | {"unfinished": unfinished}})

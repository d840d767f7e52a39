"""What every registered procedure promises. Registering a procedure enrols it here."""

import copy
import inspect
import json
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fdrcore
from tests.fdrcore.streams import (
    as_input,
    assert_identical,
    batches,
    caps,
    feed,
    feed_all,
    joined,
    p_values,
    seeded,
    streams,
    through_json,
)

every_procedure = pytest.mark.parametrize("name", fdrcore.names())
every_online_rule = pytest.mark.parametrize(
    "name", [name for name in fdrcore.names() if not fdrcore.lookup(name).batched]
)

FORMAT_1 = json.loads((Path(__file__).parent / "data" / "state_format_1.json").read_text())


def short_lived(name):
    takes_gamma = "gamma" in fdrcore.lookup(name).parameter_names()
    return fdrcore.create(name, **({"gamma": [0.4, 0.3, 0.3]} if takes_gamma else {}))


@every_procedure
def test_describes_itself(name):
    procedure = fdrcore.create(name)
    assert procedure.name == name
    assert procedure.summary.endswith(".")
    assert procedure.guarantee.source
    assert type(procedure).__name__ in fdrcore.__all__
    assert tuple(procedure.params) == procedure.parameter_names()
    assert {"alpha", "max_p"} <= set(procedure.params)


@every_procedure
def test_starts_with_a_budget_and_no_history(name):
    procedure = fdrcore.create(name, alpha=0.1)
    assert (procedure.alpha, procedure.tests, procedure.discoveries) == (0.1, 0, 0)
    assert procedure.budget > 0
    assert procedure.stopped is None


@every_procedure
def test_resolved_params_are_a_fixed_point(name):
    params = fdrcore.create(name, alpha=np.float32(0.1)).params
    assert json.loads(json.dumps(params, allow_nan=False)) == params
    assert fdrcore.create(name, **params).params == params


@every_procedure
@seeded
@given(stream=streams, cap=caps)
def test_outcomes_and_counts_agree(name, stream, cap):
    procedure = fdrcore.create(name, **cap)
    outcome = feed_all(procedure, stream)
    p = np.concatenate(stream)
    if procedure.takes_e_values:
        p = np.array([min(1.0, 1.0 / e) for e in as_input(procedure, p.tolist())])
    np.testing.assert_array_equal(outcome.rejected, p <= outcome.thresholds)
    np.testing.assert_array_equal(outcome.levels == 0, outcome.thresholds == fdrcore.REJECT_NOTHING)
    assert outcome.levels.min() >= 0
    assert outcome.thresholds.max() <= cap.get("max_p", 1)
    assert (procedure.tests, procedure.discoveries) == (len(p), outcome.rejected.sum())
    assert procedure.budget >= 0


@every_procedure
@seeded
@given(stream=streams, cap=caps)
def test_saving_and_restoring_changes_nothing(name, stream, cap):
    kept, restored = fdrcore.create(name, **cap), fdrcore.create(name, **cap)
    for batch in stream:
        restored = through_json(restored)
        assert_identical(feed(restored, batch), feed(kept, batch))
    assert restored.to_dict() == kept.to_dict()
    assert (restored.budget, restored.stopped) == (kept.budget, kept.stopped)


def test_every_procedure_has_a_saved_state_to_carry_on_from():
    assert {saved["procedure"] for saved in FORMAT_1["states"]} == set(fdrcore.names())


@pytest.mark.parametrize("saved", FORMAT_1["states"], ids=lambda saved: saved["procedure"])
def test_carries_on_from_format_1(saved):
    replayed = fdrcore.create(saved["procedure"], **saved["params"])
    feed_all(replayed, FORMAT_1["batches"])
    np.testing.assert_allclose(
        feed_all(fdrcore.restore(saved), FORMAT_1["batches"]).levels,
        feed_all(replayed, FORMAT_1["batches"]).levels,
        rtol=1e-9,
    )


@every_procedure
def test_copies_and_saved_states_are_independent_of_the_original(name):
    procedure = fdrcore.create(name)
    feed(procedure, [1e-6, 0.4, 0.9])
    saved = procedure.to_dict()
    copies = [copy.deepcopy(procedure), pickle.loads(pickle.dumps(procedure))]
    expected = feed(procedure, [1e-6, 0.4, 0.01])
    for other in [*copies, fdrcore.restore(saved)]:
        assert_identical(feed(other, [1e-6, 0.4, 0.01]), expected)


@every_online_rule
@seeded
@given(stream=streams, cap=caps)
def test_cutting_the_stream_changes_nothing(name, stream, cap):
    whole = feed(fdrcore.create(name, **cap), [p for batch in stream for p in batch])
    cut = feed_all(fdrcore.create(name, **cap), stream)
    np.testing.assert_array_equal(cut.rejected, whole.rejected)
    np.testing.assert_allclose(cut.levels, whole.levels, rtol=1e-9)


@every_procedure
@seeded
@given(stream=streams, last=batches, kept=st.integers(0, 5))
def test_no_level_depends_on_its_own_p_value_or_a_later_one(name, stream, last, kept):
    procedure = fdrcore.create(name)
    feed_all(procedure, stream)
    other = through_json(procedure)
    changed = last[:kept] + [1 - p for p in last[kept:]]
    np.testing.assert_array_equal(
        feed(procedure, last).levels[: kept + 1], feed(other, changed).levels[: kept + 1]
    )


@every_procedure
@seeded
@given(stream=streams, others=st.lists(p_values, max_size=4), cap=caps)
def test_the_next_threshold_can_be_counted_on(name, stream, others, cap):
    procedure = fdrcore.create(name, **cap)
    feed_all(procedure, stream)
    before = procedure.to_dict()
    threshold = procedure.next_threshold(1 + len(others))
    assert procedure.to_dict() == before

    at, above = max(threshold, 0), math.nextafter(threshold, 1)
    if procedure.takes_e_values:  # 1 / (1 / p) may be a rounding away from p.
        at, above = at * (1 - 1e-15), above * (1 + 1e-15)
    assert feed(procedure, [at, *others]).rejected[0] == (threshold != fdrcore.REJECT_NOTHING)
    if 0 < threshold < 1:
        assert not feed(fdrcore.restore(before), [above] + [1.0] * len(others)).rejected[0]


@every_procedure
@seeded
@given(stream=streams)
def test_the_budget_is_never_negative_and_a_stop_is_for_good(name, stream):
    procedure = short_lived(name)
    for batch in [*stream, [0.0, 0.0]]:
        had_stopped = procedure.stopped
        outcome = feed(procedure, batch)
        assert procedure.budget >= 0
        if had_stopped:
            assert procedure.stopped
            assert set(outcome.thresholds) == {fdrcore.REJECT_NOTHING}


@pytest.mark.parametrize(
    "name", [name for name in fdrcore.names() if "gamma" in fdrcore.lookup(name).parameter_names()]
)
def test_says_so_when_gamma_runs_out(name):
    procedure = short_lived(name)
    feed_all(procedure, [[0.4, 0.9, 0.9]] * 4)
    assert procedure.stopped.endswith(".")
    assert through_json(procedure).stopped == procedure.stopped
    assert procedure.next_threshold() == fdrcore.REJECT_NOTHING
    assert not feed(procedure, [0.0]).rejected.any()


@every_procedure
def test_names_the_keywords_that_its_test_takes(name):
    procedure = fdrcore.create(name)
    own = ("claims", "weights", "earns", "cap")  # Those of step-down investing state no overlap.
    keywords = [name for name in inspect.signature(procedure.test).parameters if name not in own]
    assert tuple(keywords[1:]) == procedure.conflict_keywords


@every_procedure
@pytest.mark.parametrize(
    "p",
    [
        [0.001, float("nan")],
        [0.001, -0.1],
        [0.001, "0.5"],
        [0.001, None],
        [0.001, True],
        np.append(np.zeros(100), np.nan),
        np.array([True, False]),
        np.ma.array([0.001, 0.2], mask=[False, True]),
        pd.Series([0.001, None], dtype="Float64"),
        [[0.001, 0.2]],
        np.zeros((2, 2)),
        0.001,
        None,
    ],
)
def test_a_refused_call_leaves_the_state_untouched(name, p):
    procedure = fdrcore.create(name)
    before = procedure.to_dict()
    with pytest.raises(ValueError, match=r"[pe]-value at position \d+|flat list"):
        procedure.test(p)
    assert procedure.to_dict() == before


@pytest.mark.parametrize(
    "name", [name for name in fdrcore.names() if not fdrcore.lookup(name).takes_e_values]
)
@pytest.mark.parametrize("large", [1.1, math.inf])
def test_refuses_a_p_value_above_one(name, large):
    procedure = fdrcore.create(name)
    with pytest.raises(ValueError, match=r"position 1 must be in \[0, 1\]"):
        procedure.test([0.001, large])
    assert procedure.tests == 0


@every_procedure
def test_an_empty_batch_changes_nothing(name):
    procedure = fdrcore.create(name)
    before = procedure.to_dict()
    outcome = joined([procedure.test(p) for p in ([], np.empty(0), pd.Series([]))])
    assert outcome.rejected.shape == outcome.levels.shape == outcome.thresholds.shape == (0,)
    assert procedure.to_dict() == before


@every_procedure
@pytest.mark.parametrize(
    "container", [tuple, np.array, lambda p: pd.Series(p, index=[7, 1, 5, 3], dtype="Float64")]
)
def test_takes_any_flat_sequence_and_leaves_it_alone(name, container):
    p = [0.7, 0, 1, 0.003]
    given_p = container(p)
    assert_identical(fdrcore.create(name).test(given_p), fdrcore.create(name).test(p))
    assert list(given_p) == p

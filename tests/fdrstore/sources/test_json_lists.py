import json

import pytest

from fdrflow.model.errors import StorageError
from tests.support.reading import read

ROW = {"experiment": "a", "date": "2025-04-02", "p_value": 0.01}
EXPERIMENTS = [
    {
        "experiment": "a",
        "date": "2025-04-02",
        "arms": [{"arm": "x", "p": 0.1}, {"arm": "y", "p": 0.2}],
    },
    {"experiment": "b", "date": None, "arms": []},
]


def found(document, name="results.json", **keys):
    text = document if isinstance(document, str) else json.dumps(document)
    return [(row.experiment_id, row.variant, row.p_value) for row in read(text, name, **keys).rows]


@pytest.mark.parametrize(
    "document",
    [
        {"data": {"results": [ROW]}},
        {"status": "ok", "errors": [], "data": {"tags": [{"id": 1}], "page": {"rows": [ROW]}}},
        {"data": {"experiment": "a", "results": [{"date": "2025-04-02", "p": 0.01}]}},
        [{"page": 1, "items": [ROW]}],
        [ROW | {"history": [{"date": "2025-04-01", "p_value": 0.9}]}],
    ],
)
def test_the_list_of_results_is_found_at_any_depth(document):
    assert found(document) == [("a", "", 0.01)]


@pytest.mark.parametrize("keys", [{}, {"json_path": "arms"}])
@pytest.mark.parametrize("text", [json.dumps(EXPERIMENTS), "\n".join(map(json.dumps, EXPERIMENTS))])
def test_each_arm_inherits_from_its_experiment(text, keys):
    assert found(text, "r.jsonl", **keys) == [("a", "x", 0.1), ("a", "y", 0.2), ("b", "", None)]


def test_a_key_at_two_levels_is_two_columns():
    document = {"tests": [{"id": "a", "date": "2025-04-02", "arms": [{"id": "x", "p": 0.1}]}]}
    with pytest.raises(StorageError, match="no column for experiment_id"):
        found(document)
    columns = {"experiment_id": "tests.id", "variant": "arms.id"}
    assert found(document, columns=columns) == [("a", "x", 0.1)]


def test_several_lists_need_the_setting_that_the_message_gives():
    document = {"data": {"final": [ROW], "interim": [ROW | {"p_value": 0.5}], "none": []}}
    with pytest.raises(StorageError, match=r'`json_path = "data.final"`'):
        found(document)
    assert found(document, json_path="data.final") == [("a", "", 0.01)]
    assert found(document, json_path="$.data.interim[*]") == [("a", "", 0.5)]
    assert found(document, json_path="data.none") == []
    with pytest.raises(StorageError, match=r"no list at 'final'.*'data.final', 'data.interim'"):
        found(document, json_path="final")


def test_a_result_that_holds_a_list_of_results_needs_the_setting():
    document = ROW | {"history": [{"date": "2025-04-01", "p_value": 0.9}]}
    with pytest.raises(StorageError, match=r"both 'history' and '\$' hold rows"):
        found(document)
    assert found(document, json_path="$") == [("a", "", 0.01)]


def test_a_second_list_is_not_left_out_in_silence():
    with pytest.raises(StorageError, match="both 'results' and 'guardrails' hold rows"):
        found({"results": [ROW], "guardrails": [{"metric": "load", "effect": 3}]})


def test_a_long_id_keeps_its_digits_beside_a_missing_one():
    columns = {"id": {"0": 2**60 + 1}, "p": {"0": 0.1, "1": 0.2}, "date": {"0": "2025-04-02"}}
    assert [row[0] for row in found(columns)] == [str(2**60 + 1), ""]


def test_an_empty_nested_list_is_no_fault():
    assert found({"status": "ok", "data": {"results": []}}) == []

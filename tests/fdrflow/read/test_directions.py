import pytest

from tests.support.reading import column, pasted, read_one, warnings

METRICS = {"metrics": {"*_ms": {"higher_is_better": False, "role": "guardrail"}}}


def direction(config=None, source=None, **cells):
    row = read_one(config, source, p_value=0.01, **cells)
    return row.higher_is_better, row.direction_stated


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ({}, (True, False)),
        ({"higher_is_better": "Lower is better"}, (False, True)),
        ({"directionality": "decrease"}, (False, True)),
        ({"Winning direction": "INCREASING"}, (True, True)),
        ({"lower_is_better": "TRUE"}, (False, True)),
        ({"direction": "down", "effect": 0.04}, (False, True)),
        ({"direction": "up", "effect": 0.04}, (True, False)),
    ],
)
def test_a_row_may_state_its_direction_in_words(cells, expected):
    assert direction(**cells) == expected


def test_a_direction_that_may_be_the_observed_one_never_turns_a_fall_into_a_win():
    text = "id,date,p,effect,direction\na,2024-03-01,0.01,-0.2,decrease"
    assert column("higher_is_better", text) == [True]
    fix = pasted(warnings(text)["unclear_direction"])
    assert column("higher_is_better", text, **fix) == [False]


def test_metrics_speak_after_the_row_and_before_a_constant():
    constants = {"constants": {"higher_is_better": True, "role": "secondary"}}
    assert direction(METRICS, constants, metric="Load_ms") == (False, True)
    assert direction(METRICS, metric="load_ms", higher_is_better="yes") == (True, True)
    assert direction(METRICS, metric="orders") == (True, False)
    cells = ({"metric": "a_ms"}, {"metric": "a_ms", "role": "primary"}, {"metric": "a"})
    roles = [read_one(METRICS, constants, p_value=0.1, **one).role for one in cells]
    assert roles == ["guardrail", "primary", "secondary"]

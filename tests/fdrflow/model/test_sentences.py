"""What a product manager reads, as a table of experiments and their sentences."""

import math
import re
from pathlib import Path

import pytest

import fdrflow
from fdrflow.model.reasons import Code, Reason
from fdrflow.model.sentences import lift
from tests.support.engine import Family, look, result

METRICS = {
    "conv": {"role": "primary", "margin": "2%"},
    "load_ms": {"role": "guardrail", "higher_is_better": False, "margin": "2%"},
}


def large(z, **fields):
    return result("a", z=z, users=100_000, **fields)


def days(count, z, **more):
    """Return daily looks at a steady lift, whose z-score ends at `z`."""
    return [look("a", day, z=z * math.sqrt(day / count), **more) for day in range(1, count + 1)]


SENTENCES = {
    "Ship b: conv +8.5%, and load_ms was not checked, as it has not come.": [large(19)],
    "Ship b: conv +8.5%, and load_ms is safe.": [large(19), large(-1, metric="load_ms")],
    "Ship b: conv +8.5%, and load_ms is safe. Turn c off: load_ms is 4.47% worse, past its margin "
    "of 2%.": [
        large(19),
        large(0, metric="load_ms"),
        large(20, variant="c"),
        large(10, variant="c", metric="load_ms"),
    ],
    "Review b: conv +8.5%, but load_ms may be up to 2.08% worse, and its margin is 2%.": [
        large(19),
        large(3, metric="load_ms"),
    ],
    "Roll back b: conv got worse (-8.5%).": [large(-19)],
    "Inconclusive: conv +1.4%, which is not significant.": [result("a", z=1)],
    "Promising: conv +3.3%, and it needed +3.7%. A follow-up needs about 23,000 users in each "
    "arm.": [result("a", z=2.3)],
    "Promising: conv +3.7%, and it needed a little more. A follow-up needs about 18,000 users in "
    "each arm.": [result("a", z=2.6)],
    "Inconclusive: p = 0.19, which is not significant.": [result("a", p_value=0.19)],
    "Inconclusive: p = 0.03, which is not enough among so many tests.": [result("a", p_value=0.03)],
    "Review b: p = 1e-09, but the direction of the effect is not known.": [
        result("a", p_value=1e-9)
    ],
    "Ship b: it does no harm, as conv -0.45% is within its margin, and load_ms is safe.": [
        large(-1, aim="no_harm"),
        large(0, metric="load_ms"),
    ],
    "Inconclusive: do not ship it yet, as conv may be up to 2.52% worse, and its margin is 2%.": [
        large(-4, aim="no_harm")
    ],
    "Stop b now: conv is down 12% on day 5.": days(5, -6),
    "Stop b now: conv is down 7.2% on day 14. Stop the rest too, as it is unlikely to pass.": [
        *days(14, -6),
        *days(14, -0.5, variant="c"),
    ],
    "Stop it: conv -0.6% on day 14, so it is unlikely to win.": days(14, -0.5),
    "Promising: conv +2.6%, and it will need +2.7%. Run it 14 more days; it has about a 40% "
    "chance.": days(14, 2.2),
}


@pytest.mark.parametrize(("sentence", "facts"), SENTENCES.items(), ids=range(len(SENTENCES)))
def test_a_standing_says_what_to_do_in_lifts_and_days(sentence, facts):
    last_day = max(fact.completed_at for fact in facts).day - 1
    assert Family(METRICS).night(last_day, facts)["a"].reason == sentence


@pytest.mark.parametrize(
    ("first", "corrected", "ending"),
    [
        (6, 1, "ship, but its result was corrected to +1.4% at p = 0.317, which is not enough."),
        (1, 6, "inconclusive, but it would now be a ship."),
        (1, -6, "inconclusive, but conv got worse (-8.5%) and it would now be rolled back."),
    ],
)
def test_a_second_thought_says_what_changed(first, corrected, ending):
    family = Family()
    family.night(1, [result("a", z=first)])
    assert family.night(2, [result("a", z=corrected)])["a"].reason.endswith(ending)


@pytest.mark.parametrize(
    ("size", "is_relative", "spelled"),
    [
        (0.088, True, "+8.8%"),
        (-0.03, True, "-3%"),
        (0.0045, True, "+0.45%"),
        (-0.012, False, "-0.012"),
        (12_345.6, False, "+12,346"),
    ],
)
def test_a_lift_has_its_sign_and_few_digits(size, is_relative, spelled):
    assert lift(size, is_relative=is_relative) == spelled


def test_every_reason_that_the_code_gives_can_be_spelt_out():
    sources = (path.read_text("utf-8") for path in Path(fdrflow.__file__).parent.rglob("*.py"))
    given = {name for text in sources for name in re.findall(r"because\(\s*Code\.(\w+)", text)}
    assert len(given) > 30
    for name in given:
        assert str(Reason(Code[name], (1,) * 6))

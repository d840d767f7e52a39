"""The few procedures that a team should choose between, and the question that picks each."""

from typing import Final, NamedTuple


class Choice(NamedTuple):
    """A procedure's name, and a question to which the answer "yes" calls for it."""

    procedure: str
    question: str


SHORTLIST: Final = (
    Choice(
        "step-down-investing",
        "Are your experiments independent of each other, and judged as they finish?",
    ),
    Choice(
        "saffron-star",
        "Must each experiment know its threshold before it starts, while others still run?",
    ),
    Choice("lond-dep", "Could any result depend on any other, in ways that you cannot state?"),
    Choice("online-fallback", "Is even one false discovery too many?"),
)
"""The first is the recommendation. Where several answers are yes, the last of them decides."""

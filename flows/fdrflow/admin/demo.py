"""The made-up results that `fdrflow init` writes for a first try."""

import csv
import io
import math
import random
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta

_TEAMS = {
    "sample-checkout": ("payments", "growth"),
    "sample-onboarding": ("growth", "mobile"),
    "sample-search": ("relevance", "mobile"),
}
_IDEAS = ("banner", "button", "copy", "layout", "ranking", "reminder", "shortcut", "tooltip")
_HEADER = (
    "experiment_id,family,team,completed_at,started_at,as_of,metric,role,variant,users,mean,sd"
)
_DAYS, _USERS = 45, 20_000
_SHARE_REAL = 0.12
_LEVELS = {("conversion", "primary"): (0.2, 0.4), ("load_ms", "guardrail"): (800, -400)}
"""Each metric's mean, and its deviation with the sign of an improvement."""
_STORIES: dict[str, dict[str, Sequence[float]]] = {
    "one-click-pay": {"a": (4.6, -9.0), "b": (4.4, 0.3)},
    "express-checkout": {"b": (4.5, -3.4)},
    "autoplay-video": {"b": (0.4, -12.0)},
    "free-shipping": {"b": (2.1, 0.2)},
    "price-badge": {"b": (1.1,)},
    "gift-cards": {"b": (math.nan, 0.1)},
}
"""Yesterday's experiments: for each arm, how many standard errors better each metric is."""
_RUNNING = {
    "new-wallet": [0.6, 0.9, 1.4, 1.5, 1.9, 2.1],
    "sticky-header": [-1.5, -2.6, -3.4, -4.2, -4.9],
    "green-button": [0.1, -0.3, -0.2, -0.6, -0.5, -0.9, -0.8, -0.7],
    "search-hints": [0.4, 0.8, 0.7, 6.5, 1.1],
    "guest-checkout": [2.0, 2.9, 3.4, 4.1, 4.4, 4.9, 5.3, 5.6],
}
"""Each day's z-score of the conversion so far."""


def sample_csv(today: date) -> str:
    """Return results up to yesterday. They are the same every time, but for their dates."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_HEADER.split(","), *_rows(today)])
    return text.getvalue()


def _rows(today: date) -> Iterator[tuple[object, ...]]:
    chance = random.Random(0)
    number = 100
    for days_ago in range(_DAYS, 0, -1):
        for family, teams in _TEAMS.items():
            for _ in range(chance.choice((0, 1, 1, 2))):
                number += 1
                names = (f"{chance.choice(_IDEAS)}-{number}", family, chance.choice(teams))
                real = chance.choice((3.5, 3.5, 3.5, -3.5)) * (chance.random() < _SHARE_REAL)
                of_control = [chance.gauss(0, 0.5**0.5) for _ in _LEVELS]
                arms = {
                    arm: [
                        chance.gauss(z, 0.5**0.5) - c
                        for z, c in zip((real, 0), of_control, strict=True)
                    ]
                    for arm in chance.choice(("b", "b", "b", "ab"))
                }
                day = today - timedelta(days=days_ago)
                yield from _experiment((*names, day, "", day), arms)
    yesterday = today - timedelta(days=1)
    for name, story in _STORIES.items():
        yield from _experiment(
            (name, "sample-checkout", "payments", yesterday, "", yesterday), story
        )
    for name, scores in _RUNNING.items():
        start = yesterday - timedelta(days=len(scores))
        for days, z in enumerate(scores, 1):
            look = name, "sample-onboarding", "growth", "", start, start + timedelta(days=days)
            yield from _experiment(look, {"b": (z, 0.3)}, _USERS * days // 7)


def _experiment(
    names: tuple[object, ...], arms: Mapping[str, Sequence[float]], users: int = _USERS
) -> Iterator[tuple[object, ...]]:
    for scores, (metric, (level, spread)) in zip(
        zip(*arms.values(), strict=True), _LEVELS.items(), strict=False
    ):
        for arm, z in (("control", 0), *zip(arms, scores, strict=True)):
            mean = level + z * spread * math.sqrt(2 / users)
            yield *names, *metric, arm, users, f"{mean:.6g}".replace("nan", "#DIV/0!"), abs(spread)

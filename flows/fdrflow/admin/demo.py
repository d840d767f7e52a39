"""The made-up results that `fdrflow init` writes for a first try."""

import csv
import io
import math
import random
from collections.abc import Iterator, Mapping, Sequence
from datetime import date, timedelta
from typing import NamedTuple

_Row = dict[str, object]
_Arms = Mapping[str, Sequence[float]]
"""For each arm, how many standard errors better than the control each metric is."""

_CHECKOUT = {"family": "sample-checkout", "team": "payments"}
_ONBOARDING = {"family": "sample-onboarding", "team": "growth"}
_TEAMS = {
    "sample-checkout": ("payments", "growth"),
    "sample-onboarding": ("growth", "mobile"),
    "sample-search": ("relevance", "mobile"),
}
_IDEAS = ("banner", "button", "copy", "layout", "ranking", "reminder", "shortcut", "tooltip")
_COLUMNS = (
    *("experiment_id", "family", "team", "completed_at", "started_at", "as_of", "aim"),
    *("metric", "role", "guardrail_margin", "variant", "users", "mean", "sd"),
)
_DAYS, _SHARE_REAL = 90, 0.12
_USERS, _DAILY_USERS, _USERS_IN_HISTORY = 20_000, 3_000, 200_000
_LEVELS = {("conversion", "primary"): (0.2, 0.4), ("load_ms", "guardrail"): (800, -400)}
"""Each metric's mean, and its deviation with the sign of an improvement."""

_ENDED_YESTERDAY: dict[str, _Arms] = {
    "one-click-pay": {"a": (4.6, -9.0), "b": (4.4, 0.3)},
    "express-checkout": {"b": (4.5, -3.4)},
    "autoplay-video": {"b": (0.4, -12.0)},
    "price-badge": {"b": (1.1,)},
    "gift-cards": {"b": (math.nan, 0.1)},
}


class _Watched(NamedTuple):
    """An experiment with a look on each day up to yesterday, and each look's z-score."""

    columns: Mapping[str, object]
    scores: str


_WATCHED = {
    "sticky-header": _Watched(_ONBOARDING, "-1.5 -2.6 -3.4 -4.2 -4.9"),
    "search-hints": _Watched(_ONBOARDING, "0.4 0.8 0.7 6.5 1.1"),
    "green-button": _Watched(_ONBOARDING, "0.1 -0.3 -0.2 -0.6 -0.5 -0.9 -1.1 -1.0 -1.3 -1.2"),
    "new-wallet": _Watched(_CHECKOUT, "0.6 0.4 0.9 1.2 1.1 1.4"),
    "guest-checkout": _Watched(_CHECKOUT, "2.0 2.9 3.4 4.1 4.4 4.9 5.3"),
    "free-shipping": _Watched(_CHECKOUT, "0.9 0.7 1.2 1.0 1.5 1.4 1.8 1.6 1.7 2.0 1.9 2.1 1.8 1.8"),
    "saved-carts": _Watched(
        _CHECKOUT,
        "0.3 0.9 0.8 1.3 1.1 1.6 1.5 1.9 1.7 2.0 2.2 2.1 2.3 2.2 "
        "2.4 2.3 2.6 2.5 2.7 2.9 2.8 3.0 2.9 3.1 3.3 3.2 3.5 3.7",
    ),
    "payments-api-v2": _Watched(
        _CHECKOUT | {"aim": "no_harm", "guardrail_margin": "4%"},
        "-0.6 -0.2 -0.7 -0.9 -0.5 -0.8 -0.6 -0.9 -0.7 -0.8 -0.6 -0.7 -0.5 -0.3",
    ),
}


def sample_csv(today: date) -> str:
    """Return results up to yesterday. They are the same every time, but for their dates."""
    text = io.StringIO()
    writer = csv.DictWriter(text, _COLUMNS, lineterminator="\n")
    writer.writeheader()
    writer.writerows(_history(today))
    writer.writerows(_stories(today - timedelta(days=1)))
    return text.getvalue()


def _history(today: date) -> Iterator[_Row]:
    chance, number = random.Random(0), 100
    for days_ago in range(_DAYS, 1, -1):
        for family, teams in _TEAMS.items():
            if chance.random() < 0.5:
                continue
            number += 1
            names = {"family": family, "team": chance.choice(teams)}
            real = chance.choice((3, 3.5, 4, 4, 4.5, -3.5)) * (chance.random() < _SHARE_REAL)
            of_control = [chance.gauss(0, 0.5**0.5) for _ in _LEVELS]
            arms = {
                arm: [
                    chance.gauss(z, 0.5**0.5) - noise
                    for z, noise in zip((real, 0), of_control, strict=True)
                ]
                for arm in chance.choice(("b", "b", "b", "ab"))
            }
            columns = names | _ended(today - timedelta(days=days_ago))
            yield from _rows(f"{chance.choice(_IDEAS)}-{number}", columns, arms, _USERS_IN_HISTORY)


def _stories(yesterday: date) -> Iterator[_Row]:
    for name, arms in _ENDED_YESTERDAY.items():
        yield from _rows(name, _CHECKOUT | _ended(yesterday), arms)
    holdout = _CHECKOUT | _ended(yesterday) | {"role": "holdout"}
    yield from _rows("checkout-holdout", holdout, {"all-launches": (6.5,)}, users=3_000)
    for name, (columns, scores) in _WATCHED.items():
        start = yesterday - timedelta(days=len(scores.split()))
        for day, z in enumerate(map(float, scores.split()), 1):
            look = {**columns, "started_at": start, "as_of": start + timedelta(days=day)}
            yield from _rows(name, look, {"b": (z, 0.3)}, _DAILY_USERS * day)


def _ended(day: date) -> _Row:
    return {"completed_at": day, "as_of": day}


def _rows(name: str, columns: _Row, arms: _Arms, users: int = _USERS) -> Iterator[_Row]:
    by_metric = zip(*arms.values(), strict=True)
    for scores, ((metric, role), (level, spread)) in zip(by_metric, _LEVELS.items(), strict=False):
        for arm, z in (("control", 0), *zip(arms, scores, strict=True)):
            mean = level + z * spread * math.sqrt(2 / users)
            yield {
                "experiment_id": name,
                "metric": metric,
                "role": role,
                "variant": arm,
                "users": users,
                "mean": "#DIV/0!" if math.isnan(mean) else f"{mean:.6g}",
                "sd": abs(spread),
            } | columns

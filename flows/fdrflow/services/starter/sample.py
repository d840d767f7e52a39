"""Synthetic experiment results, to try fdrflow on."""

import csv
import io
import math
import random
from collections.abc import Iterator
from datetime import date, timedelta

_TEAMS = {
    "sample-checkout": ("payments", "growth"),
    "sample-onboarding": ("growth", "mobile"),
    "sample-search": ("relevance", "mobile"),
}
_IDEAS = ("banner", "button", "copy", "layout", "ranking", "reminder", "shortcut", "tooltip")
_HEADER = ("experiment_id", "family", "team", "metric", "role", "completed_at", "p_value", "effect")
_DAYS = 45
_SHARE_REAL = 0.12
_STANDARD_ERROR = 0.004


def sample_csv(today: date) -> str:
    """Return results up to yesterday. They are the same every time, but for their dates."""
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows([_HEADER, *_rows(today)])
    return text.getvalue()


def _rows(today: date) -> Iterator[tuple[object, ...]]:
    chance = random.Random(0)
    number = 100
    for days_ago in range(_DAYS, 0, -1):
        for family, teams in _TEAMS.items():
            for _ in range(chance.choice((0, 1, 1, 2))):
                number += 1
                real = chance.random() < _SHARE_REAL
                z = chance.gauss(chance.choice((3.5, 3.5, 3.5, -3.5)) if real else 0, 1)
                names = (f"{chance.choice(_IDEAS)}-{number}", family, chance.choice(teams))
                day = today - timedelta(days=days_ago)
                yield *names, "conversion", "primary", day, *_result(z)
    yesterday = today - timedelta(days=1)
    owners = ("sample-checkout", "payments")
    yield "one-click-pay", *owners, "conversion", "primary", yesterday, *_result(4.4)
    yield "one-click-pay", *owners, "orders kept", "guardrail", yesterday, *_result(-3.1)
    yield "free-shipping", *owners, "conversion", "primary", yesterday, *_result(2.326)
    yield "gift-cards", *owners, "conversion", "primary", yesterday, "n.s.", 0.001
    yield "saved-carts", *owners, "conversion", "primary", "last Tuesday", *_result(0.8)
    yield "new-wallet", *owners, "conversion", "primary", "", "", ""


def _result(z: float) -> tuple[str, str]:
    return f"{math.erfc(abs(z) / math.sqrt(2)):.6g}", f"{z * _STANDARD_ERROR:.4f}"

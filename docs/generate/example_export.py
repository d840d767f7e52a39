"""The made-up export that the README and the tutorial read."""

import random
from collections.abc import Iterator
from datetime import date, timedelta
from typing import NamedTuple

_EXPERIMENTS, _DAYS, _FIRST_DAY = 300, 181, date(2025, 1, 1)
_RATE, _LIFT, _VISITORS = 0.05, 0.1, 32_000  # About 80% power at a two-sided 0.05.
_TEAMS = {"cart": "payments", "checkout": "payments", "home": "growth", "signup": "growth"}
_IDEAS = ("badge", "banner", "button", "copy", "layout", "reminder", "shortcut", "tooltip")


class Experiment(NamedTuple):
    name: str
    true_lift: float
    rows: str


def export() -> str:
    header = "experiment,end_date,team,metric,variant,visitors,conversions\n"
    return header + "".join(one.rows for one in experiments())


def experiments() -> Iterator[Experiment]:
    """One change in ten helps, one in ten harms, and the rest do nothing."""
    chance = random.Random(0)
    days = sorted(chance.randrange(_DAYS) for _ in range(_EXPERIMENTS))
    for number, day in enumerate(days, 1):
        page = chance.choice(list(_TEAMS))
        name = f"{page}-{chance.choice(_IDEAS)}-{number}"
        [lift] = chance.choices((_LIFT, -_LIFT, 0), weights=(1, 1, 8))
        rows = ""
        for arm, rate in (("control", _RATE), ("treatment", _RATE * (1 + lift))):
            visitors = round(chance.gauss(_VISITORS, 100))
            converted = round(chance.gauss(visitors * rate, (visitors * rate * (1 - rate)) ** 0.5))
            ended = _FIRST_DAY + timedelta(days=day)
            rows += f"{name},{ended},{_TEAMS[page]},purchases,{arm},{visitors},{converted}\n"
        yield Experiment(name, lift, rows)

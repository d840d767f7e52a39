"""The made-up exports that the manual reads: one with arms and a guardrail, and a plain one."""

import random
from collections.abc import Iterator
from datetime import date, timedelta
from typing import NamedTuple

_EXPERIMENTS, _DAYS, _FIRST_DAY = 300, 181, date(2025, 1, 1)
_RATE, _LIFT, _VISITORS = 0.05, 0.1, 32_000  # About 80% power at a two-sided 0.05.
_QUARTER = date(2025, 4, 1)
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


def quarter() -> str:
    header = "experiment,end_date,team,metric,variant,users,mean,sd\n"
    return header + "".join(rows for _, _, rows in experiments_with_arms())


def experiments_with_arms() -> Iterator[tuple[str, dict[str, tuple[float, float]], str]]:
    """Yield a name, each arm's true change in purchases and in load time, and the rows.

    One arm in five helps and one in twenty harms. One in ten also slows the page by 6%.
    """
    chance = random.Random(0)
    for number, day in enumerate(sorted(chance.randrange(91) for _ in range(120)), 1):
        page = chance.choice(list(_TEAMS))
        name, ended = f"{page}-{chance.choice(_IDEAS)}-{number}", _QUARTER + timedelta(days=day)
        truth = {
            arm: (chance.choices((0.12, -0.12, 0), (4, 1, 15))[0], 0.06 * (chance.random() < 0.1))
            for arm in chance.choice(("b", "b", "bc", "bcd"))
        }
        rows = ""
        for index, (metric, level) in enumerate((("purchases", _RATE), ("load_ms", 800))):
            for arm, changes in {"control": (0, 0), **truth}.items():
                mean = level * (1 + changes[index])
                sd = 500 if index else (mean * (1 - mean)) ** 0.5
                seen = chance.gauss(mean, sd / _VISITORS**0.5)
                figures = f"{_VISITORS},{seen:.5g},{sd:.3g}"
                rows += f"{name},{ended},{_TEAMS[page]},{metric},{arm},{figures}\n"
        yield name, truth, rows

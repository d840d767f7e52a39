"""The made-up export that the README and the tutorial read."""

import random
from collections.abc import Iterator
from datetime import date, timedelta

_RATE, _VISITORS = 0.05, 32_000
_QUARTER = date(2025, 4, 1)
_TEAMS = {"cart": "payments", "checkout": "payments", "home": "growth", "signup": "growth"}
_IDEAS = ("badge", "banner", "button", "copy", "layout", "reminder", "shortcut", "tooltip")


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

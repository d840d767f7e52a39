"""Fill a DuckDB file with a made-up shop's events: python made_up_events.py FILE [USERS [LIFT]].

Three experiments ran for the first 14 days of March 2025. A user gives about 15 events.
"""

import sys

import duckdb
import numpy as np
import pandas as pd

START = pd.Timestamp("2025-03-01")
DAYS, DAYS_BEFORE = 14, 28
SIGNS = {"one-click-pay": 1, "new-font": 0, "forced-login": -1}
"""Which way each treatment moves the chance that a session ends in a purchase."""


def made_up(users: int, lift: float) -> dict[str, pd.DataFrame]:
    """Return the tables that models/sums/raw.yml describes."""
    random = np.random.default_rng(0)
    keenness = random.gamma(1.0, 1.0, users)
    buyer = np.repeat(np.arange(users), random.poisson(12 * keenness))
    day = random.uniform(-DAYS_BEFORE, DAYS, len(buyer))
    chance = np.full(len(buyer), 0.25)
    assignments = []
    for name, sign in SIGNS.items():
        is_treated, exposed = random.random(users) < 0.5, random.uniform(0, DAYS / 2, users)
        chance *= 1 + sign * lift * (is_treated[buyer] & (day >= exposed[buyer]))
        # Some users are logged twice, and a few of those in the other arm.
        again = random.choice(users, users // 10, replace=False)
        arms = np.append(is_treated, is_treated[again] ^ (random.random(len(again)) < 0.05))
        shown = {
            "experiment_id": name,
            "user_id": np.append(np.arange(users), again),
            "variant": np.where(arms, "treatment", "control"),
            "assigned_at": _times(np.append(exposed, exposed[again] + 1)),
        }
        assignments.append(pd.DataFrame(shown))
    sessions = pd.DataFrame({"user_id": buyer, "event_name": "session", "occurred_at": _times(day)})
    purchases = sessions[random.random(len(buyer)) < chance].assign(event_name="purchase")
    purchases["amount"] = random.lognormal(3, 0.6, len(purchases)).round(2)
    plans = {
        "experiment_id": list(SIGNS),
        "team": "checkout",
        "started_at": START,
        "planned_days": DAYS,
        "ended_at": START + pd.Timedelta(days=DAYS),
    }
    return {
        "experiments": pd.DataFrame(plans),
        "assignments": pd.concat(assignments),
        "events": pd.concat([sessions, purchases]),
    }


def _times(days: np.ndarray) -> pd.DatetimeIndex:
    return START + pd.to_timedelta(np.floor(days * 86_400), unit="s")


if __name__ == "__main__":
    users = int(sys.argv[2]) if sys.argv[2:] else 67_000
    lift = float(sys.argv[3]) if sys.argv[3:] else 0.15
    with duckdb.connect(sys.argv[1]) as database:
        database.sql("create schema if not exists raw")
        for name, table in made_up(users, lift).items():
            database.register("made_up", table)
            database.sql(f"create or replace table raw.{name} as select * from made_up")
            print(f"raw.{name}: {len(table):,} rows")

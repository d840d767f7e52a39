"""The made-up families: their true effects, their traffic and noise, and what their teams do."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from fdrcore.companies import Plan, Runs, noise
from fdrcore.day_shares import hope
from fdrcore.runs import advised_stops
from fdrcore.validation import Floats

Effects = Callable[[np.random.Generator, tuple[int, int]], Floats]
Team = Callable[[np.random.Generator, Runs], Runs]


@dataclass(frozen=True)
class Mixed:
    """Good and harmful effects whose sizes are gamma(2, scale)."""

    good: float
    harmful: float
    scale: float

    def __call__(self, rng, shape):
        chances = [self.good, self.harmful, 1 - self.good - self.harmful]
        return rng.choice([1, -1, 0], shape, p=chances) * rng.gamma(2, self.scale, shape)


@dataclass(frozen=True)
class Fixed:
    share: float
    effect: float = 2.8

    def __call__(self, rng, shape):
        return self.effect * (rng.random(shape) < self.share)


@dataclass(frozen=True)
class Normal:
    share: float
    deviation: float

    def __call__(self, rng, shape):
        return rng.normal(0, self.deviation, shape) * (rng.random(shape) < self.share)


@dataclass(frozen=True, eq=False)
class Family:
    """Call it with a random generator to draw one history.

    Attributes:
        effects: Draws each arm's true effect, in standard errors at the planned end.
        every: The nights from one start to the next.
        traffic: "steady", "ramp" or "returning".
        margin: That of a guardrail which no arm moves, in standard errors at the planned end.
        bridges: Real noise to resample, from `asos_bridges`.
        team: Changes the history where teams do not follow the advice.
    """

    effects: Effects
    nights: int = 365
    every: int = 1
    arms: int = 1
    plan: Plan = Plan()  # noqa: RUF009
    traffic: str = "steady"
    margin: float | None = None
    bridges: tuple[Floats, Floats] | None = None
    team: Team | None = None

    def __call__(self, rng: np.random.Generator) -> Runs:
        sizes = (np.arange(self.nights) % self.every == 0).astype(np.int64)
        effects = self.effects(rng, (int(sizes.sum()), self.arms))
        users = self._users()
        z = self._noise(rng, effects.shape, users) + effects[:, :, None] * np.sqrt(users)
        margin_z = None
        if self.margin is not None:
            margin_z = self._noise(rng, effects.shape, users) + self.margin * np.sqrt(users)
        runs = Runs(self.plan, sizes, effects, z, users, margin_z)
        return self.team(rng, runs) if self.team else runs

    def _users(self) -> Floats:
        days = np.arange(1, self.plan.last_day + 1)
        users = {
            "steady": days,
            "ramp": np.cumsum(np.select([days <= 3, days <= 6], [0.05, 0.25], 1.0)),
            "returning": days**0.7,
        }[self.traffic]
        return users / users[self.plan.planned_days - 1]

    def _noise(self, rng: np.random.Generator, shape: tuple[int, ...], users: Floats) -> Floats:
        if self.bridges is not None:
            bridges, shares = (part[:, : len(users)] for part in self.bridges)
            chosen = rng.integers(len(bridges), size=shape)
            signs, ends = rng.choice([-1, 1], (*shape, 1)), rng.standard_normal((*shape, 1))
            return (signs * bridges[chosen] + shares[chosen] * ends) / np.sqrt(shares[chosen])
        correlation = 0.5 if self.arms > 1 else 0.0  # The arms share a control.
        z = noise(rng, shape, users, correlation)
        if self.traffic == "returning":
            # Half of the variance is from what users do after their first day, which builds by day.
            z = (z + noise(rng, shape, np.arange(1.0, len(users) + 1), correlation)) / math.sqrt(2)
        return z


def asos_bridges(
    path: Path, looks: int, largest_z: float, metrics: list[int]
) -> tuple[Floats, Floats]:
    """Return real paths with their own final effects taken out, and their shares of information.

    Each is one arm and metric that has enough snapshots, at `looks` evenly spaced ones, and
    whose last z-score is within `largest_z` of 0.
    """
    rows = pd.read_csv(path, dtype={"experiment_id": str}).sort_values("time_since_start")
    rows = rows[rows.metric_id.isin(metrics)].copy()
    variance = rows.variance_c / rows.count_c + rows.variance_t / rows.count_t
    rows["z"] = (rows.mean_t - rows.mean_c) / np.sqrt(variance)
    rows["size"] = rows.count_c * rows.count_t / (rows.count_c + rows.count_t)
    bridges, shares = [], []
    for _, series in rows[np.isfinite(rows.z)].groupby(
        ["experiment_id", "variant_id", "metric_id"]
    ):
        if len(series) >= looks and abs(series.z.iloc[-1]) < largest_z:
            kept = series.iloc[np.arange(1, looks + 1) * len(series) // looks - 1]
            share = np.minimum(kept["size"].to_numpy() / kept["size"].iloc[-1], 1)
            score = kept.z.to_numpy() * np.sqrt(share)
            bridges.append(score - share * score[-1])
            shares.append(share)
    return np.array(bridges), np.array(shares)


def never_extends(rng, runs):
    return replace(runs, stops=np.minimum(advised_stops(runs, runs.plan), runs.plan.planned_days))


def extends_on_a_whim(rng, runs):
    stops = rng.integers(runs.plan.planned_days, runs.plan.last_day + 1, len(runs.z))
    return replace(runs, stops=stops)


def never_stops(rng, runs):
    return replace(runs, stops=np.full(len(runs.z), runs.plan.last_day))


def stops_on_a_good_day(rng, runs):
    is_good = runs.z.max(axis=1) > 1.96
    is_good[:, : runs.plan.min_days - 1], is_good[:, -1] = False, True
    return replace(runs, stops=is_good.argmax(axis=1) + 1)


def pauses_when_close(rng, runs):
    """Wait a week for a higher threshold, on first seeing z above 1, and then never stop."""
    was_close = np.logical_or.accumulate(runs.z.max(axis=1) > 1, axis=1)
    pauses = np.zeros(was_close.shape, dtype=np.int64)
    pauses[:, 1:] = 7 * was_close[:, :-1]
    return replace(never_stops(rng, runs), pauses=pauses)


def stops_under_a_hope_of(least, rng, runs):
    """Use one limit for the hope on every day from `min_days`, where traffic is steady."""
    days, last_day = np.arange(1, runs.plan.last_day), runs.plan.last_day
    anchor = 2.5  # A z-score whose hope is never so near 0 or 1 as to lose its precision.
    at_anchor = ndtri([hope(anchor, day, last_day, None, None, True) for day in days])
    hopes = ndtr(
        at_anchor + (runs.z[:, :, :-1].max(axis=1) - anchor) / np.sqrt(1 - days / last_day)
    )
    stops = np.where((hopes < least) & (days >= runs.plan.min_days), days, last_day)
    return replace(runs, stops=stops.min(axis=1))

"""What becomes of made-up experiments that are looked at daily, under each way to decide them.

The stop advice ignores the threshold, so every look's p-value and every experiment's last day are
worked out at once, on arrays. The budget is then the real procedure's, night by night. The alarm
for harm is left out: it would only end some harmful experiments a few days sooner.
"""

import math
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from fdrcore import day_shares, offline
from fdrcore.experiments import spend
from fdrcore.procedure import Procedure
from fdrcore.step_down import Start, StepDownInvesting
from fdrcore.validation import Floats, Integers

# E-values are likelihood ratios for this effect, which has 80% power at a two-sided 0.05.
_E_VALUE_EFFECT = 2.8
_LARGEST_Z = 40.0


class Plan(NamedTuple):
    """A family's terms, as `fdrcore.day_shares` takes them."""

    planned_days: int = 14
    min_days: int = 7
    extend: bool = True

    @property
    def last_day(self) -> int:
        return day_shares.checkpoints(self.planned_days, self.extend)[-1]


@dataclass(frozen=True, eq=False)
class Runs:
    """A family's experiments, as each would go if it ran to the last day that its plan allows.

    Attributes:
        plan: That of every experiment.
        sizes: The number that start on each night.
        effects: By experiment and arm, the true effect, in standard errors at the planned end.
        z: By experiment, arm and day, the z-score so far.
        users: By day, the users so far, in any unit.
        margin_z: Like `z`, for a guardrail, measured from its margin. None if there is none.
        stops: The day on which each team stops unless it has shipped. None follows the advice.
        pauses: By experiment and day, the nights for which it has been paused so far.
    """

    plan: Plan
    sizes: Integers
    effects: Floats
    z: Floats
    users: Floats
    margin_z: Floats | None = None
    stops: Integers | None = None
    pauses: Integers | None = None

    @property
    def starts(self) -> Integers:
        """The night on which each starts. Its first look is on the next."""
        return np.arange(len(self.sizes)).repeat(self.sizes)


class Fates(NamedTuple):
    """For each experiment: whether it shipped, its leading arm, and the days that it ran."""

    shipped: NDArray[np.bool_]
    arm: Integers
    days: Integers


def advised_stops(runs: Runs, plan: Plan) -> Integers:
    """Return the first day on which each experiment is futile, or else the plan's last day."""
    days = np.arange(1, plan.last_day + 1)
    users = runs.users[: plan.last_day]
    seen = users / (users + np.diff(users, prepend=0) * (plan.last_day - days))
    least = [day_shares.z_futile(day, *plan, seen[day - 1]) for day in days.tolist()]
    futile = runs.z[:, :, : plan.last_day].max(axis=1) < least
    futile[:, -1] = True
    return np.asarray(futile.argmax(axis=1) + 1)


def watch(procedure: StepDownInvesting, runs: Runs) -> tuple[Fates, Floats]:
    """Decide the experiments by day shares, spending the procedure's budget.

    Also return each one's threshold at its planned end.
    """
    plan, starts, claims = runs.plan, runs.starts, runs.z.shape[1]
    arms, p = _best_claims(runs.z, runs.margin_z, procedure.alpha, _shares(runs))
    days = (advised_stops(runs, plan) if runs.stops is None else runs.stops).copy()
    nights = starts[:, None] + np.arange(1, plan.last_day + 1)
    if runs.pauses is not None:
        nights += runs.pauses

    # Only a look within the cap can pass, and most experiments have none.
    looks: dict[int, list[tuple[int, int]]] = {}
    is_candidate = (p <= procedure.params["max_p"]) & (np.arange(plan.last_day) < days[:, None])
    for index, look in np.argwhere(is_candidate).tolist():
        looks.setdefault(int(nights[index, look]), []).append((index, look))
    opening: dict[int, dict[str, Start]] = {}
    for index, start in enumerate(starts.tolist()):
        terms = Start(start + plan.planned_days, start + day_shares.settlement(plan.planned_days))
        opening.setdefault(start + 1, {})[str(index)] = terms

    shipped, thresholds = np.zeros(len(p), dtype=np.bool_), np.zeros(len(p))
    for night in range(1, len(runs.sizes) + plan.last_day + 1):
        procedure.night(night, starts=opening.get(night))
        for name in opening.get(night + 1 - plan.planned_days, ()):
            thresholds[int(name)] = procedure.deposits[name].threshold
        for index, look in looks.get(night, ()):
            if shipped[index] or str(index) not in procedure.deposits:
                continue
            if procedure.look(str(index), p[index, look], claims=claims):
                shipped[index], days[index] = True, look + 1
    return Fates(shipped, arms[np.arange(len(p)), days - 1], days), thresholds


def wait(procedure: Procedure, runs: Runs) -> Fates:
    """Test each experiment once, at its planned end, spending the procedure's budget."""
    arms, p, days = _at_planned_end(runs, procedure.alpha)
    claims = np.full(len(p), runs.z.shape[1])
    evidence = p
    if procedure.takes_e_values:
        z = np.minimum(runs.z[np.arange(len(p)), arms, days - 1], _LARGEST_Z)
        evidence = np.exp(_E_VALUE_EFFECT * (z - _E_VALUE_EFFECT / 2)) / claims * (p < 1)
    nights = pairwise([0, *np.cumsum(runs.sizes).tolist()])
    # Where the nights end makes no difference to an online rule, and one call is quicker.
    batches = nights if procedure.batched else [(0, len(p))]
    outcomes = [spend(procedure, evidence[a:b], claims[a:b]).rejected for a, b in batches]
    return Fates(np.concatenate(outcomes) & (p < 1), arms, days)


def uncorrected(runs: Runs, alpha: float, *, stopping: bool = False) -> Fates:
    """Ship the best arm if it has a two-sided p <= alpha at the planned end.

    With `stopping`, teams also take the stop advice of a plan that cannot be extended.
    """
    arms, p, days = _at_planned_end(runs, alpha)
    shipped = (p <= runs.z.shape[1] * alpha / 2) & (p < 1)
    if stopping:
        days = advised_stops(runs, runs.plan._replace(extend=False))
    return Fates(shipped & (days == runs.plan.planned_days), arms, days)


def offline_bh(runs: Runs, alpha: float) -> Fates:
    """Decide all the experiments at once, by Benjamini-Hochberg at their planned ends."""
    arms, p, days = _at_planned_end(runs, alpha)
    return Fates(offline.bh(p, alpha) & (p < 1), arms, days)


def _shares(runs: Runs) -> Floats:
    """Return each look's share, by experiment, arm and day. After a jump only checkpoints count."""
    plan, days = runs.plan, np.arange(1, runs.plan.last_day + 1)
    kept = np.minimum(days[:-1] / days[1:], runs.users[:-1] / runs.users[1:])
    steps = np.abs(np.sqrt(kept) * runs.z[:, :, 1:] - runs.z[:, :, :-1]) / np.sqrt(1 - kept)
    has_jumped = np.zeros(runs.z.shape, dtype=np.bool_)
    has_jumped[:, :, 1:] = np.logical_or.accumulate(steps > day_shares.LARGEST_STEP, axis=2)
    is_checkpoint = np.isin(days, day_shares.checkpoints(plan.planned_days, plan.extend))
    shares = [day_shares.share(day, *plan) for day in days.tolist()]
    return np.where(has_jumped & ~is_checkpoint, 0.0, shares)


def _best_claims(
    z: Floats, margin_z: Floats | None, alpha: float, shares: Floats
) -> tuple[Integers, Floats]:
    """Return the leading clear arm of each look, and the experiment's p-value."""
    counts = shares > 0
    if margin_z is not None:
        counts = counts & (ndtr(-margin_z) <= alpha * shares)
    p = np.divide(z.shape[1] * ndtr(-z), shares, out=np.full(z.shape, math.inf), where=counts)
    return p.argmin(axis=1), np.minimum(p.min(axis=1), 1.0)


def _at_planned_end(runs: Runs, alpha: float) -> tuple[Integers, Floats, Integers]:
    day = runs.plan.planned_days
    margin_z = None if runs.margin_z is None else runs.margin_z[:, :, day - 1]
    arms, p = _best_claims(runs.z[:, :, day - 1], margin_z, alpha, np.ones(1))
    return arms, p, np.full(len(p), day)

"""The threshold that a family's next experiment can count on, and the users that it needs."""

from dataclasses import dataclass, replace
from datetime import UTC, datetime
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import fdrcore
from fdrcore.planning import users_per_arm, users_per_arm_for_means
from fdrcore.watching import z_needed
from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.config.settings import settings_for
from fdrflow.deciding.budget import Budget, trouble
from fdrflow.model.errors import FamilyError, UsageError
from fdrflow.model.names import Direction, stored_name
from fdrflow.model.records import Epoch
from fdrflow.model.settings import Settings
from fdrflow.model.wording import storable, suggestion
from fdrflow.reports.threshold import usual_batch_size
from fdrstore.ledger import families


@dataclass(frozen=True)
class Outlook:
    """Where a family stands for its next batch."""

    family: str
    settings: Settings
    direction: Direction | None
    """The budget that this is about, where the family has one for each direction."""
    procedure: fdrcore.Procedure
    batch_size: int
    threshold: float
    """For one comparison's p-value; `fdrcore.REJECT_NOTHING` if none would do."""
    waiting: int
    blocked: str | None
    """Why the nightly run will not decide the family as it is configured now."""
    trouble: str | None


def side_of_lift(lift: float, *, lower_is_better: bool) -> Direction:
    return Direction.WORSE if lift and (lift > 0) == lower_is_better else Direction.BETTER


def outlook_for(
    config: Config, name: str, batch_size: int | None, comparisons: int, side: Direction
) -> Outlook:
    family = stored_name(storable(name))
    epoch, waiting = _read(config, family)
    blocked = None
    try:
        settings = settings_for(config, family, epoch.settings)
    except FamilyError as error:
        if not epoch.settings:
            raise UsageError(f"{family}: {error}") from None
        settings, blocked = Settings(**epoch.settings), str(error)
    budget = Budget.of(epoch, settings)
    procedure = budget.harms if budget.harms and side is Direction.WORSE else budget.gains

    hypotheses = 1 if settings.combined else comparisons
    if batch_size is None:
        batch_size = max(usual_batch_size(procedure, epoch), hypotheses)
    elif batch_size < hypotheses:
        raise UsageError(
            f"{family} tests each comparison apart, so --batch-size must be at least {hypotheses}"
        )
    threshold = settings.for_one_comparison(procedure.next_threshold(batch_size), comparisons)
    found = trouble(replace(epoch, next_threshold=threshold, stopped=procedure.stopped))
    return Outlook(
        family,
        settings,
        side if settings.separate else None,
        procedure,
        batch_size,
        threshold,
        waiting,
        blocked,
        found.text if found else None,
    )


class Control(NamedTuple):
    """A rate, or a mean with the variance of single users."""

    level: float
    variance: float | None = None


def users_needed(
    outlook: Outlook, control: Control, lift: float, power: float, *, watched: bool
) -> tuple[int | None, int]:
    """Return the users per arm at the family's threshold, and at an uncorrected alpha."""
    if outlook.procedure.takes_e_values:
        raise UsageError(
            f"{outlook.family} is decided on e-values, which a z-test's sample size does not "
            "cover; leave out --baseline and --lift to see the e-value that it needs"
        )
    alternative, threshold = outlook.settings.alternative, outlook.threshold
    at = partial(users_per_arm, baseline=control.level)
    if control.variance is not None:
        at = partial(users_per_arm_for_means, mean=control.level, variance=control.variance)
    if watched and outlook.settings.by_experiment and threshold > 0:
        tails = 2 if alternative == "two-sided" else 1
        threshold = tails * NormalDist().cdf(-z_needed(threshold / tails))
    at = partial(at, lift=lift, power=power, alternative=alternative)
    try:
        needed = at(threshold=threshold) if threshold > 0 else None
        return needed, at(threshold=outlook.procedure.alpha)
    except ValueError as error:
        raise UsageError(str(error)) from None


def _read(config: Config, family: str) -> tuple[Epoch, int]:
    """Return the family's epoch, a blank one if it has none, and its number of waiting rows."""
    with open_ledger(config).read() as connection:
        waiting = families.count_waiting(connection)
        known = {*families.current_epochs(connection), *waiting, *config.families}
        epoch = families.epochs_with_state(connection, [family]).get(family)
    if not config.families:
        known |= {stored_name(source.family or "default") for source in config.sources}
    # A misspelt name must not be answered with a fresh budget.
    if family not in known:
        raise UsageError(
            f"the family {family!r} has no rows and is not declared{suggestion(family, known)}; "
            "`fdrflow status` lists the families"
        )
    return epoch or Epoch(family, 1, datetime.now(UTC)), waiting.get(family, 0)

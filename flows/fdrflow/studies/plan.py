"""The threshold that a family's next experiment can count on."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import fdrcore
from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.config.settings import rules_for, settings_for
from fdrflow.deciding.budget import Budget, usual_batch_size
from fdrflow.deciding.guarantee import trouble
from fdrflow.model.errors import FamilyError, UsageError
from fdrflow.model.names import stored_name
from fdrflow.model.records import Epoch, Stage
from fdrflow.model.rules import Settings
from fdrflow.model.wording import storable, suggestion
from fdrflow.studies.sizing import Size, Target, Terms, Watching, size_for
from fdrstore.ledger import families, standings


@dataclass(frozen=True)
class Outlook:
    """Where a family stands for its next batch."""

    family: str
    procedure: fdrcore.Procedure
    batch_size: int
    terms: Terms
    """Its threshold is for one comparison, and is `fdrcore.REJECT_NOTHING` if none would do."""
    waiting: int
    blocked: str | None
    """Why the nightly run will not decide the family as it is configured now."""
    trouble: str | None


def outlook_for(config: Config, name: str, batch_size: int | None, comparisons: int) -> Outlook:
    family = stored_name(storable(name))
    epoch, waiting = _read(config, family)
    blocked = None
    try:
        settings = settings_for(config, family, epoch.settings)
    except FamilyError as error:
        if not epoch.settings:
            raise UsageError(f"{family}: {error}") from None
        settings, blocked = Settings(**epoch.settings), str(error)
    budget = Budget(settings, epoch)
    procedure, rules = budget.procedure, rules_for(config, family, settings)
    batch_size = batch_size or usual_batch_size(epoch)
    whole = budget.next_threshold(batch_size)
    found = trouble(replace(epoch, next_threshold=whole, stopped=procedure.stopped))
    threshold = settings.for_one_comparison(whole, comparisons)
    if epoch.tests and not budget.is_signed and whole > 0:
        threshold = whole / comparisons  # Bare p-values are tested as they are given.
    watching = None
    if settings.takes_deposits:
        watching = Watching(math.ceil(rules.min_days), rules.extend)
    terms = Terms(threshold, procedure.alpha, settings.alternative, watching)
    warning = found.text if found else None
    return Outlook(family, procedure, batch_size, terms, waiting, blocked, warning)


def size_in(outlook: Outlook, target: Target, daily_users_per_arm: float | None) -> Size:
    """Size an experiment that is to join the family."""
    if outlook.procedure.takes_e_values:
        raise UsageError(
            f"{outlook.family} is decided on e-values, which a z-test's sample size does not "
            "cover; leave out --baseline and --lift to see the e-value that it needs"
        )
    try:
        return size_for(target, outlook.terms, daily_users_per_arm)
    except ValueError as error:
        raise UsageError(str(error)) from None


def _read(config: Config, family: str) -> tuple[Epoch, int]:
    """Return the family's epoch, a blank one if it has none, and its waiting experiments."""
    with open_ledger(config).read() as connection:
        waiting = standings.count_pending(connection, Stage.WAITING)
        known = {*families.current_epochs(connection), *config.families}
        known |= standings.count_pending(connection).keys()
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

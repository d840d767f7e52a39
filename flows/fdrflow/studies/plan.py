"""The threshold that a family's next experiment can count on."""

import math
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import fdrcore
from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.config.settings import settings_for
from fdrflow.deciding.budget import Budget, trouble
from fdrflow.model.errors import FamilyError, UsageError
from fdrflow.model.names import stored_name
from fdrflow.model.records import Epoch
from fdrflow.model.settings import Settings
from fdrflow.model.wording import storable, suggestion
from fdrflow.studies.sizing import Size, Target, Terms, Watching, size_for
from fdrstore.ledger import families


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
    budget = Budget.of(epoch, settings)
    procedure = budget.gains
    batch_size = batch_size or budget.usual_batch_size(epoch.batches)
    threshold = settings.for_one_comparison(procedure.next_threshold(batch_size), comparisons)
    found = trouble(replace(epoch, next_threshold=threshold, stopped=procedure.stopped))
    watching = None
    if isinstance(procedure, fdrcore.StepDownInvesting):
        watching = Watching(math.ceil(config.min_days(family)), extend=True)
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

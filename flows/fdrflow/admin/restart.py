"""Beginning a new epoch."""

from datetime import UTC, datetime
from typing import NamedTuple

from fdrcore import REJECT_NOTHING
from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.config.settings import settings_for
from fdrflow.deciding.budget import Budget, usual_batch_size
from fdrflow.deciding.replay import next_epoch
from fdrflow.deciding.step import refresh
from fdrflow.deliver.publish import publish_if_possible, refuse_lost_ledger
from fdrflow.job import Job
from fdrflow.model.errors import FamilyError, UsageError
from fdrflow.model.names import stored_name
from fdrflow.model.records import Turn, TurnKind
from fdrflow.model.rules import Settings
from fdrflow.model.thresholds import p_needed
from fdrflow.model.wording import storable, suggestion
from fdrstore.ledger import facts, families, standings, turns


class Restart(NamedTuple):
    epoch: int
    settings: Settings
    """Those that its first decision will freeze."""
    before: float
    after: float
    """The p-value that a lone result of the usual batch needs, as its source would give it."""
    running: int


def restart_family(config: Config, name: str, reason: str, *, dry_run: bool = False) -> Restart:
    family, ledger = stored_name(storable(name)), open_ledger(config)
    if not (reason.strip() or dry_run):
        raise UsageError(
            "--reason is empty or missing; say why, for whoever reads the ledger later"
        )
    with ledger.read() as connection:
        known = families.current_epochs(connection)
    if family not in known:
        raise UsageError(
            f"the family {name!r} has no decisions{suggestion(family, known)}, "
            "so it has no budget to restart"
        )
    try:
        settings = settings_for(config, family, None)
    except FamilyError as error:
        raise UsageError(f"{family}: {error}") from None
    refuse_lost_ledger(job := Job(config, datetime.now(UTC)))
    ledger = ledger.rehearsal() if dry_run else ledger
    ledger.prepare()
    with ledger.write() as connection:
        last = families.epochs_with_state(connection, [family])[family]
        if not last.settings:
            raise UsageError(
                f"{family} has decided nothing since its last restart, so its budget is whole "
                "and its settings are still free to change"
            )
        stamp, tick = job.stamp(), facts.next_tick(connection)
        kind, why = TurnKind.RESTART.value, storable(reason)
        turn = Turn(family, tick, kind, last.epoch + 1, *stamp, as_of=stamp.at, reason=why)
        families.save_epochs(connection, [epoch := next_epoch(last, turn)])
        turns.add(connection, [turn])
        running = standings.count_pending(connection, "running").get(family, 0)
        facts.mark_stale(connection, standings.pending_keys(connection, [family]))
        refresh(job, connection, stamp)
    if not dry_run:
        publish_if_possible(job)
    before = p_needed(last.next_threshold or REJECT_NOTHING, last)
    after = Budget(settings).next_threshold(usual_batch_size(last))
    if last.is_signed or not last.tests:
        after = settings.for_one_comparison(after)
    return Restart(epoch.epoch, settings, before, after, running)

"""The decide step: test the closed windows of a shard of families, under their locks."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta

from fdrflow import audiences
from fdrflow.audiences import announce, raise_notices
from fdrflow.config.secrets import describe
from fdrflow.config.settings import overdue_after, settings_for
from fdrflow.deciding.advance import Advance, Occasion, advance, is_pending, judge
from fdrflow.deciding.hypotheses import Window, closed_windows, hypotheses_of
from fdrflow.job import Job
from fdrflow.model.errors import FamilyError, StorageError, UnavailableError
from fdrflow.model.names import name_key
from fdrflow.model.notices import Kind, notice
from fdrflow.model.records import Epoch, Hypothesis, Notice, Stamp
from fdrflow.model.registration import stand_ins, unreported
from fdrflow.model.summary import Findings
from fdrflow.model.verdicts import Evidence
from fdrflow.model.wording import examples, shortened
from fdrstore.bulk import ROWS_HELD
from fdrstore.ledger import evidence, families, outbox, registrations
from fdrstore.ledger.database import Connection, family_lock

Shard = list[str]
"""The families that one transaction decides."""

Cutter = Callable[[list[Hypothesis], Occasion], list[Window]]
"""Cuts a family's waiting hypotheses into the batches to test now."""


def lacking_guardrails(job: Job, failures: Sequence[str]) -> list[Notice]:
    """Name the families that must wait, as what could not be read may hold their guardrails.

    The whole family waits, since holding back only its winners would choose by results.
    """
    if not failures:
        return []
    config, found = job.config, []
    metrics = config.metric_rules()
    declared = {name for name, one in config.metrics.items() if one.role == "guardrail"}
    by_source = any(str(one.constants.get("role")).lower() == "guardrail" for one in config.sources)
    with job.ledger.read() as connection:
        usual = families.guardrail_metrics(connection)
        for family in sorted(families.count_waiting(connection)):
            rows = [
                r
                for r in families.waiting_rows(connection, [family])
                if r.completed_at <= job.as_of
            ]
            expected = {name_key(metric) for name, metric in usual if name == family}
            if not (declared or by_source or expected or any(row.said.row_role for row in rows)):
                continue
            known = evidence.experiments_of(connection, {row.experiment_key for row in rows})
            lacking = set()
            for row in rows:
                has = {c.metric for c in known[row.experiment_key].copies if c.role == "guardrail"}
                if (
                    not has
                    or expected - set(map(name_key, has))
                    or declared & {*metrics.unused(has)}
                ):
                    lacking.add(row.experiment_id)
            if lacking:
                text = (
                    f"The family waits, because {examples(sorted(lacking))} may have guardrails in "
                    f"what could not be read ({shortened(failures[0], 150)}). Mend or remove that."
                )
                found.append(notice(Kind.UNREAD_GUARDRAILS, "", text, family=family))
    return found


def find_shards(job: Job, held: Collection[str]) -> list[Shard]:
    """Group the families with waiting rows or registrations, and those whose settings changed."""
    with job.ledger.read() as connection:
        due = set(families.count_waiting(connection))
        due |= {one.family for one in registrations.undecided(connection)}
        epochs = families.current_epochs(connection)
    for family in epochs.keys() - due:
        try:
            settings_for(job.config, family, epochs[family].settings)
        except FamilyError:
            due.add(family)  # Deciding it reports that.
    shards = defaultdict(list)
    for family in sorted(due - set(held)):
        # By lock, so that one run's shards never wait for each other.
        shards[family_lock(family) % job.config.runner.shards].append(family)
    return list(shards.values())


def decide(job: Job, shard: Shard) -> Findings:
    def by_calendar(hypotheses: list[Hypothesis], occasion: Occasion) -> list[Window]:
        through = occasion.epoch.decided_through
        return closed_windows(hypotheses, occasion.settings, through, job.as_of)

    try:
        with job.ledger.write(shard) as connection:
            stamp = job.stamp()
            failures: dict[str, str] = {}
            for some in _in_pieces(shard, families.count_waiting(connection)):
                advances, failed = plan(job, connection, some, stamp, by_calendar)
                failures |= failed
                if advances:
                    apply(job, connection, advances, stamp)
            return Findings(failures=[f"family {name}: {why}" for name, why in failures.items()])
    except UnavailableError:
        raise
    except StorageError as error:
        if len(shard) == 1:
            return Findings(failures=[f"family {shard[0]}: {error}"])
    # The database refused some family's rows, and the others must not go down with it.
    found = decide(job, shard[: len(shard) // 2])
    found.add(decide(job, shard[len(shard) // 2 :]))
    return found


def _in_pieces(shard: Shard, waiting: Mapping[str, int]) -> Iterator[Shard]:
    """Take a few families at a time, so that memory holds only their rows."""
    piece: Shard = []
    rows = 0
    for family in shard:
        if piece and rows + waiting.get(family, 0) > ROWS_HELD:
            yield piece
            piece, rows = [], 0
        piece.append(family)
        rows += waiting.get(family, 0)
    yield piece


def plan(
    job: Job, connection: Connection, shard: Shard, stamp: Stamp, cut: Cutter
) -> tuple[list[Advance], dict[str, str]]:
    """Work out each family's decisions, or why it has none. Nothing is written."""
    epochs = families.epochs_with_state(connection, shard)
    metrics, rows = job.config.metric_rules(), families.waiting_rows(connection, shard)
    waiting, held = defaultdict(list), defaultdict(list)
    for entry in families.held_rows_of(connection, {row.experiment_key for row in rows}):
        held[entry.family].append(entry)
    for row in rows:
        waiting[row.family].append(row)
    registered = defaultdict(list)
    for one in registrations.undecided(connection, shard):
        registered[one.family].append(one)
    advances, failures = [], {}
    for family in shard:
        epoch = epochs.get(family) or Epoch(family, 1, stamp.at)
        try:
            settings = settings_for(job.config, family, epoch.settings)
            occasion = Occasion(epoch, settings, stamp, announce_from(job, family))
            theirs = registered[family] if settings.register else []
            missing = unreported(theirs, waiting[family], settings)
            due = [
                *waiting[family],
                *stand_ins(missing, overdue_after(job.config, family), job.as_of, stamp),
            ]
            windows = cut(hypotheses_of(due, settings, held[family]), occasion)
            if windows or any(is_pending(one, epoch) for one in theirs):
                advances.append(advance(occasion, windows, theirs))
        except Exception as error:  # Even a fault of ours is only this family's failure.
            failures[family] = describe(error)
    found = [(made, one) for made in advances for one in made.decisions if one.discovery]
    experiments = evidence.experiments_of(connection, {one.experiment_key for _, one in found})
    weighed = {key: Evidence(experiment, metrics) for key, experiment in experiments.items()}
    for made, decision in found:
        made.notices += judge(decision, weighed[decision.experiment_key])
    return advances, failures


def apply(job: Job, connection: Connection, advances: list[Advance], stamp: Stamp) -> None:
    decisions = [decision for one in advances for decision in one.decisions]
    families.save_epochs(connection, [one.epoch for one in advances if one.epoch.settings])
    families.add_decisions(
        connection,
        [batch for one in advances for batch in one.batches],
        decisions,
        [member for one in advances for member in one.members],
    )
    registered = [registration for one in advances for registration in one.registrations]
    registrations.save(connection, registered, stamp.at)
    for table in ("decisions", "batches") if decisions else ():
        outbox.owe_warehouse(connection, table, [job.run_id], stamp.at)
    announce(connection, job.config, stamp, [*decisions, *registered])
    raise_notices(connection, job.config, stamp, [n for one in advances for n in one.notices])
    if job.emits_events:
        audiences.owe_events(connection, stamp, decisions)


def announce_from(job: Job, family: str) -> datetime | None:
    days = job.config.family_setting(family, "announce_within_days")
    longest = (job.as_of - datetime(1970, 1, 1, tzinfo=UTC)).days
    return job.as_of - timedelta(days=min(days, longest)) if days else None

"""Finding the run to undo, and delivering the retractions."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime

from fdrflow import preflight
from fdrflow.config.keys import Config
from fdrflow.deciding.rewind import Order, Reach, rewind
from fdrflow.deciding.standings import assess_changes
from fdrflow.deliver.notify import notify
from fdrflow.deliver.publish import publish, refuse_lost_ledger
from fdrflow.job import Job
from fdrflow.model.errors import UsageError
from fdrflow.model.names import stored_name
from fdrflow.model.wording import counted, examples, moment, quoted, row_name, storable, suggestion
from fdrflow.night import Night
from fdrstore.ledger import families, retractions, runs
from fdrstore.ledger.database import Connection
from fdrstore.records import Run

_SHORTEST_ID = 6
_MOST_LISTED = 20


@dataclass(frozen=True)
class Undone:
    lines: list[str]
    failures: list[str]


def undo(config: Config, run: str, reason: str, family: str | None, *, dry_run: bool) -> Undone:
    if not reason.strip():
        raise UsageError("--reason is empty; say what was wrong, for those who heard the verdicts")
    preflight.refuse_unusable(config)
    job, family = Job(config, datetime.now(UTC)), family and stored_name(storable(family))
    with job.ledger.read() as connection:
        if not runs.run_ids(connection):
            raise UsageError("the ledger has no runs, so there is nothing to undo")
    refuse_lost_ledger(job)
    ledger = job.ledger.rehearsal() if dry_run else job.ledger
    ledger.prepare()
    with ledger.write() as connection:
        words = [run, storable(reason)]
        resumes = _resumed(connection, words, family) if run == "last" else None
        target = _find(connection, resumes or run, family)
        reach = rewind(
            connection, config, Order(target.run_id, family, storable(reason)), job.stamp()
        )
        readers = _readers(connection, target, reach)
        if not reach.is_empty:
            summary = {"undone": target.run_id, "family": family, "words": words}
            runs.log_undo(connection, job.run_id, job.started_at, summary)
        elif not (resumes or retractions.was_undone(connection, target.run_id)):
            place = f" in {family}" if family else ""
            raise UsageError(f"run {target.run_id} has nothing in the ledger to take back{place}")
    lines = _described(target, reach, readers, dry_run=dry_run)
    if dry_run:
        return Undone(lines, [])
    night = Night(job)
    night.once(assess_changes)
    night.once(publish)
    night.for_each_recipient(notify)
    with job.ledger.write([]) as connection:
        runs.finish_undos(connection, datetime.now(UTC))
    if not night.summary.failures:
        night.once(publish)  # Its own row.
    return Undone(lines, night.summary.failures)


def _resumed(connection: Connection, words: list[str], family: str | None) -> str | None:
    """Return the run of the undo that this one repeats, lest `last` reach one run further back.

    That undo may have failed or been killed even after it was logged as finished.
    """
    before = runs.latest_undo(connection)
    if before is None or before.summary.get("family") != family:
        return None
    repeats = not before.finished_at or before.summary.get("words") == words
    return before.summary["undone"] if repeats else None


def _find(connection: Connection, run: str, family: str | None) -> Run:
    known = families.current_epochs(connection).keys() | families.count_waiting(connection).keys()
    if run == "last":
        if (last := retractions.last_deciding_run(connection, family)) is None:
            place = f" in {family}{suggestion(family, known)}" if family else ""
            raise UsageError(f"no run has decisions{place}, so there is nothing to undo")
        run = last
    found = runs.starting_with(connection, run.lower()) if len(run) >= _SHORTEST_ID else []
    if len(found) != 1:
        fault = "several runs' ids begin with" if found else "no run has the id"
        raise UsageError(
            f"{fault} {quoted(run)}. Give `last`, or "
            "the run_id that `fdrflow decisions --format csv` and fdr_runs show"
        )
    if found[0].status == runs.UNDO:
        raise UsageError("an undo cannot be undone; the next run decides those rows again")
    return found[0]


def _readers(connection: Connection, target: Run, reach: Reach) -> list[str]:
    """A row that waited for its window was read by an earlier run, which this undo leaves."""
    own = {
        (o.family, o.experiment_id) for o in reach.retracted if o.decided_run_id == target.run_id
    }
    read = defaultdict(list)
    for copy in reach.restored:
        if (copy.family, copy.experiment_id) in own:
            read[copy.read_by].append(row_name(copy))
    found = (run for run_id in read for run in runs.starting_with(connection, run_id))
    earlier = sorted(
        (r for r in found if r.started_at < target.started_at), key=lambda r: r.started_at
    )
    return [
        f"The run of {moment(run.started_at)} read {examples(sorted(read[run.run_id]))}, which "
        "will be decided again as read. If that was the wrong data, reach back to it: "
        f"`fdrflow undo {run.run_id} --reason …`"
        for run in earlier[:_MOST_LISTED]
    ]


def _described(target: Run, reach: Reach, readers: list[str], *, dry_run: bool) -> list[str]:
    name = f"run {target.run_id} of {moment(target.started_at)}"
    if reach.is_empty:
        return [f"The {name} has been undone already. To undo another, give its id."]
    own = sum(one.decided_run_id == target.run_id for one in reach.retracted)
    lines = [
        f"{'Would undo' if dry_run else 'Undid'} the {name}: {counted(own, 'decision')} of its "
        f"own, and {len(reach.retracted) - own:,} that came later and stood on them."
    ]
    for family, number in sorted(Counter(one.family for one in reach.retracted).items())[
        :_MOST_LISTED
    ]:
        lines.append(f"  {family}: {counted(number, 'decision')}")
    found = [one for one in reach.retracted if one.is_conclusive]
    if found:
        lines.append(f"Among them, {counted(len(found), 'verdict')} to act on:")
    lines += [f"  {one.verdict}: {row_name(one)} ({one.family})" for one in found[:_MOST_LISTED]]
    if len(found) > _MOST_LISTED:
        lines.append(f"  … and {len(found) - _MOST_LISTED:,} more")
    if reach.watches:
        lines.append(
            f"It read looks or plans of {counted(reach.watches, 'experiment')}, which go too."
        )
    lines.append(
        f"The next run {'would take' if dry_run else 'takes'} "
        f"{counted(reach.to_read_again, 'row')} from the sources again, and "
        f"{len(reach.restored):,} more from the ledger. Correct the data first, and leave out no "
        "experiment."
    )
    lines += readers
    return [*lines, "Nothing was written or sent."] if dry_run else lines

"""Finding the run to undo, and delivering the retractions."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime

from fdrflow import preflight
from fdrflow.config.keys import Config
from fdrflow.deciding.step import refresh
from fdrflow.deciding.undo import Reach, tell_of, undo_run
from fdrflow.deliver.notify import notify
from fdrflow.deliver.publish import publish, refuse_lost_ledger
from fdrflow.job import Job
from fdrflow.model.errors import UsageError
from fdrflow.model.names import stored_name
from fdrflow.model.records import FactKind
from fdrflow.model.wording import counted, examples, moment, quoted, row_name, storable, suggestion
from fdrflow.night import Night
from fdrstore.ledger import facts, families, retractions, runs, turns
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
        stamp = job.stamp()
        reach = undo_run(connection, target.run_id, family, storable(reason), stamp)
        readers = _readers(connection, target, reach)
        if reach.families:
            tell_of(connection, config, reach, stamp)
            refresh(job, connection, stamp)
            summary = {"undone": target.run_id, "family": family, "words": words}
            runs.save_run(
                connection,
                Run(job.run_id, job.started_at, None, job.started_at, runs.UNDO, summary),
            )
        elif not (
            resumes
            or runs.was_undone(connection, target.run_id)
            or retractions.was_undone(connection, target.run_id)
        ):
            place = f" in {family}" if family else ""
            raise UsageError(f"run {target.run_id} has nothing in the ledger to take back{place}")
    lines = _described(target, reach, readers, dry_run=dry_run)
    if dry_run:
        return Undone(lines, [])
    night = Night(job)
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
    known = families.current_epochs(connection).keys()
    if run == "last":
        if (last := turns.last_deciding_run(connection, family)) is None:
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
    """Name the earlier runs that read rows which the undone run decided.

    A row that waited for its window was read by an earlier run, which this undo leaves.
    """
    own = {
        (retracted.family, retracted.experiment_id): retracted.experiment_key
        for retracted in reach.retracted
        if retracted.decided_run_id == target.run_id
    }
    read = defaultdict(set)
    for fact in facts.facts_of(connection, set(own.values())):
        if (fact.family, fact.experiment_id) in own and fact.kind == FactKind.RESULT:
            read[fact.run_id].add(fact.experiment_id)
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
    if not reach.families:
        return [f"The {name} has been undone already. To undo another, give its id."]
    own = sum(taken.decided_run_id == target.run_id for taken in reach.retracted)
    undone = counted(own, "decision")
    if later := len(reach.retracted) - own:
        undone += f" of its own, and {later:,} that came later and stood on them"
    lines = [f"{'Would undo' if dry_run else 'Undid'} the {name}: {undone}."]
    for family, number in sorted(Counter(taken.family for taken in reach.retracted).items())[
        :_MOST_LISTED
    ]:
        lines.append(f"  {family}: {counted(number, 'decision')}")
    found = [taken for taken in reach.retracted if taken.verdict != "inconclusive"]
    if found:
        lines.append(f"Among them, {counted(len(found), 'verdict')} to act on:")
    lines += [
        f"  {taken.verdict}: {row_name(taken)} ({taken.family})" for taken in found[:_MOST_LISTED]
    ]
    if len(found) > _MOST_LISTED:
        lines.append(f"  … and {len(found) - _MOST_LISTED:,} more")
    lines.append(
        f"The next run {'would take' if dry_run else 'takes'} {counted(reach.rows, 'row')} from "
        "the sources again. Correct the data first, and leave out no experiment."
    )
    lines += readers
    return [*lines, "Nothing was written or sent."] if dry_run else lines

"""The write-back step: leaving each verdict on its platform, beside what people wrote there."""

import json
import re
from collections import defaultdict

from fdrflow.audiences import delivering, queue_notes
from fdrflow.job import Job
from fdrflow.model.errors import RefusedError, StorageError
from fdrflow.model.names import experiment_key
from fdrflow.model.summary import Findings
from fdrflow.model.wording import for_chat, shortened
from fdrstore.ledger import outbox, runs, standings, turns, units
from fdrstore.ledger.database import Connection
from fdrstore.ledger.tables import Decisions

_OPENING, _CLOSING = "[fdrflow] ", " [/fdrflow]"
_NOTE = re.compile(rf"{re.escape(_OPENING)}[^\n]*?{re.escape(_CLOSING)}")
_SHORTEST, _LONGEST = 40, 600
_WRITING_BACK = "write_back"
"""The mark that names the sources which had `write_back` on the last night."""


def has_pending_notes(job: Job) -> bool:
    """Say whether any note is to be written, counting those of a `write_back` that is new."""
    names = json.dumps(sorted(source.name for source in job.config.sources if source.write_back))
    with job.ledger.read() as connection:
        has_changed = (runs.mark_of(connection, _WRITING_BACK) or "[]") != names
    if has_changed:
        with job.ledger.write() as connection:
            _queue_earlier_verdicts(job, connection)
            runs.leave_marks(connection, {_WRITING_BACK: names})
    with job.ledger.read() as connection:
        return bool(outbox.pending(connection, [outbox.NOTES]))


def _queue_earlier_verdicts(job: Job, connection: Connection) -> None:
    """Queue a note for each announced verdict. One that stands already is not rewritten."""
    remotes = (unit.marker.remote for unit in units.read_units(connection).values())
    keys = {experiment_key(remote.experiment_id) for remote in remotes if remote}
    decisions = turns.decisions_in(connection, Decisions.experiment_key, keys)
    told = {
        (decision.family, decision.experiment_id) for decision in decisions if decision.announced
    }
    announced = [s for names, s in standings.by_names(connection, keys).items() if names in told]
    queue_notes(connection, job.config, job.stamp(), announced)


def write_back(job: Job) -> Findings:
    """Write the pending notes. A platform that fails keeps its own, and holds up no other."""
    from fdrflow.read.platforms.source import platform_of

    findings, pending = Findings(), defaultdict(list)
    sources = {source.name: source for source in job.config.sources if source.write_back}
    with job.ledger.exclusive(outbox.NOTES):
        with job.ledger.read() as connection:
            for entry in outbox.pending(connection, [outbox.NOTES]):
                pending[entry.topic, entry.reference].append(entry)
            read = units.read_units(connection) if pending else {}
            remotes = {key: read[key].marker.remote for _, key in pending if key in read}
            keys = (experiment_key(remote.experiment_id) for remote in remotes.values() if remote)
            reasons = {names: s.reason for names, s in standings.by_names(connection, keys).items()}
        failed = set()
        for (source, unit_id), entries in pending.items():
            if source in failed:
                continue
            try:
                with delivering(job, entries):
                    if source in sources and (remote := remotes.get(unit_id)):
                        platform = platform_of(sources[source])
                        reason = reasons.get((remote.family, remote.experiment_id), "No verdict.")
                        try:
                            before = platform.description(remote.id)
                            if (text := with_note(before, reason, platform.longest_note)) != before:
                                platform.describe(remote.id, text)
                        except RefusedError as error:
                            findings.remarks.append(f"{source}: {remote.name} got no note: {error}")
            except StorageError as error:
                failed.add(source)
                findings.failures.append(f"the notes for {source}: {error}")
    return findings


def with_note(description: str, reason: str, longest: int) -> str:
    """Replace our own note, or add one. Nothing else is ever changed or cut."""
    found = _NOTE.search(description)
    gap = "\n\n" if description else ""
    before = description[: found.start()] if found else description + gap
    after = description[found.end() :] if found else ""
    room = longest - len(before + _OPENING + _CLOSING + after)
    if room < _SHORTEST and not found:
        raise RefusedError("its description has no room left")
    text = for_chat(reason).replace(_CLOSING.strip(), "")
    return before + _OPENING + shortened(text, max(min(room, _LONGEST), 10)) + _CLOSING + after

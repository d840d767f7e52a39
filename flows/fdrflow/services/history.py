"""A file's rows, read and checked."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path

from fdrflow.config.model import Config
from fdrflow.domain.batches import Companions
from fdrflow.domain.errors import UsageError
from fdrflow.domain.fields import STREAM_FIELDS
from fdrflow.reading.reader import Reader
from fdrflow.reading.rows import Row
from fdrflow.steps.check.rules import row_checks
from fdrflow.steps.job import Job
from fdrflow.steps.record import flags
from fdrflow.steps.record.settle import is_superseded, settle
from fdrstore.bulk import Record
from fdrstore.errors import StorageError
from fdrstore.ledger.intake import CONFLICT, CONTEXT, SPARE, WAITING
from fdrstore.sources import files


@dataclass(frozen=True)
class History:
    """A file's rows. `families` holds those to test, in file order."""

    config: Config
    families: dict[str, list[Record]]
    companions: Companions
    columns: set[str]
    quarantined: list[Record]
    counts: Counter[str]
    """The rows that are not tested, by what they are."""
    warnings: list[str]

    @property
    def follows_batch_column(self) -> bool:
        by_calendar = "completed_at" in self.columns and self.config.defaults.batch
        return "batch" in self.columns and not by_calendar


def read_history(path: Path, config: Config) -> History:
    reader = Reader(config, config.sources[0], {}, standalone=True)
    try:
        content = files.load(path, reader.file_options(config.limits.rows))
        read = reader.read_file(content, path, str(path), config.limits.rows)
    except StorageError as error:
        hint = " (here, with --set KEY=VALUE)" if "`" in str(error) else ""
        raise UsageError(f"{path}: {error}{hint}") from None
    if not read.rows:
        raise UsageError(f"{path} has no rows")
    source = config.sources[0]
    columns = {*read.rows[0].origin.columns, *source.constants}
    if "experiment_id" not in columns and not source.id_from_filename:
        # Padded where ids break ties between equal times, which keeps the file's order.
        width = len(str(len(read.rows))) if "completed_at" in columns else 0
        for number, row in enumerate(read.rows, 1):
            row.experiment_id = str(number).zfill(width)
    valid, bad = _checked(config, read.rows, dated="completed_at" in columns)
    families, companions = defaultdict(list), defaultdict(list)
    for copy in valid:
        if copy["status"] == WAITING:
            families[copy["family"]].append(copy)
        elif copy["role"] == "guardrail" and copy["status"] == CONTEXT:
            companions[copy["experiment_id"]].append(copy | {"quarantined": False})
    statuses = Counter(copy["status"] for copy in valid)
    outdated = sum(entry["outdated"] for entry in bad)
    bad = [entry for entry in bad if not entry["outdated"]]
    quarantined = bad + [copy for copy in valid if copy["status"] == CONFLICT]
    for entry in quarantined:
        companions[entry["experiment_id"]].append(entry | {"quarantined": True})
    counts = Counter(
        running=sum(row.running for row in read.rows),
        context=statuses[CONTEXT] + sum(row.is_context for row in read.rows),
        duplicate=statuses[SPARE] + outdated,
        quarantined=len(quarantined),
    )
    notices = [
        *flags.left_out(entry | {"quarantine_id": ""} for entry in bad),
        *flags.bounds(copy for copy in valid if copy["status"] != SPARE),
        *_shared_experiments(families),
    ]
    warnings = [one.text for one in read.warnings] + [notice["text"] for notice in notices]
    return History(
        config, dict(sorted(families.items())), companions, columns, quarantined, +counts, warnings
    )


def _checked(config: Config, rows: list[Row], *, dated: bool) -> tuple[list[Record], list[Record]]:
    """Return the valid rows, each with its status, and the bad ones, each with its reason."""
    checks = row_checks(config, Job(config, datetime.now(UTC)).latest_completion)
    checks = [check for check in checks if dated or check.name != "completed_at_present"]
    valid: list[Record] = []
    bad: list[Record] = []
    by_hypothesis: dict[str, tuple[list[Record], list[Record]]] = defaultdict(lambda: ([], []))
    for row in rows:
        if row.is_result:
            row.reasons = tuple(check.reason(row) for check in checks if check.fails(row))
            record = row.to_record() | {name: row.cell(name) for name in STREAM_FIELDS}
            record |= {"withdrawn": False, "reason": "; ".join(row.reasons)}
            (bad if row.reasons else valid).append(record)
            by_hypothesis[row.hypothesis_id][bool(row.reasons)].append(record)
    for copies, spoilt in by_hypothesis.values():
        settle(copies, spoilt)
        for entry in spoilt:
            entry["outdated"] = is_superseded(entry, copies)
    return valid, bad


def _shared_experiments(families: dict[str, list[Record]]) -> Iterator[Record]:
    first_in: dict[str, str] = {}
    for family, rows in sorted(families.items()) if len(families) > 1 else ():
        ids = sorted({row["experiment_id"] for row in rows})
        if shared := [id_ for id_ in ids if first_in.setdefault(id_, family) != family]:
            yield flags.second_family(family, shared, sorted({first_in[id_] for id_ in shared}))

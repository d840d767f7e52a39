"""The HTML report: Python gathers its content, and the page's own scripts draw it."""

import base64
import json
import zlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import resources
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.config.settings import overdue_after, settings_in_force
from fdrflow.deciding.budget import guarantee_text
from fdrflow.model import sentences
from fdrflow.model.errors import FamilyError, UsageError
from fdrflow.model.names import Direction
from fdrflow.model.notices import ADVICE, SECOND_THOUGHTS, Kind
from fdrflow.model.records import Epoch, Named
from fdrflow.model.registration import awaiting_text, registered_text, unreported
from fdrflow.model.settings import Settings
from fdrflow.model.wording import counted, examples, moment, row_name
from fdrflow.reports.impact import Scope, epochs_by_family, impact_of
from fdrflow.reports.listed import DAY, STATES, Clock, ExperimentRow, Listed, brief, clock_of
from fdrflow.reports.status import FamilyStatus, Status, status_of
from fdrflow.reports.threshold import where_it_stands
from fdrstore.bulk import Record
from fdrstore.ledger import families, history, intake, registrations, retractions
from fdrstore.ledger.database import Connection

_ROWS_PER_PIECE = 20_000
_ON_STANDINGS = (*SECOND_THOUGHTS, *ADVICE, Kind.REMINDER)

_SCRIPTS = ("data", "plot", "tables", "experiments", "charts", "page")


class Packed(NamedTuple):
    columns: tuple[str, ...]
    pieces: list[str]
    """Each has some rows as a JSON list of columns, deflated and in base 64."""


def pack(columns: tuple[str, ...], rows: Iterable[tuple[object, ...]]) -> Packed:
    return Packed(columns, list(_pieces(iter(rows))))


def _pieces(rows: Iterator[tuple[object, ...]]) -> Iterator[str]:
    while some := list(islice(rows, _ROWS_PER_PIECE)):
        text = json.dumps(list(zip(*some, strict=True)), separators=(",", ":"))
        yield base64.b64encode(zlib.compress(text.encode())).decode()


class DecisionRow(NamedTuple):
    """A mark on its family's charts. Families and states are referred to by their numbers."""

    family: int
    name: str
    time: int
    date: int
    p: float | None
    threshold: float | None
    harm: int
    """1 if it drew on the budget for harms."""
    state: int
    discovery: int
    uncorrected: int


class BatchRow(NamedTuple):
    family: int
    epoch: int
    time: int
    budget: float | None
    harm_budget: float | None


class Note(NamedTuple):
    card: str
    """The id of its list in the page."""
    family: str
    name: str
    text: str


def _marks(
    connection: Connection, epoch: Epoch, number: int, clock: Clock, doubted: set[str]
) -> Iterator[DecisionRow]:
    for one in history.decisions_in_order(connection, [epoch.family], epoch.epoch):
        state = "near_miss" if sentences.is_near_miss(one) else one.verdict
        yield DecisionRow(
            family=number,
            name=row_name(one),
            time=clock(max(one.completed_at, one.window_start)),
            date=clock(one.completed_at) // DAY,
            p=brief(one.p_value, 3),
            threshold=brief(one.threshold, 3),
            harm=int(one.direction == Direction.WORSE),
            state=STATES.index("reconsider" if one.decision_id in doubted else state),
            discovery=int(one.discovery),
            uncorrected=int(one.is_significant),
        )


def _budgets(connection: Connection, epoch: Epoch, number: int, clock: Clock) -> Iterator[BatchRow]:
    for one in history.batches_in_order(connection, [epoch.family], epoch.epoch):
        left = brief(one.budget, 3), brief(one.harm_budget, 3)
        yield BatchRow(number, one.epoch, clock(one.window_start), *left)


def _family(status: FamilyStatus, epochs: Sequence[Epoch]) -> Record:
    last = epochs[-1] if epochs else None
    return asdict(status) | {
        "last_alpha": last and Settings(**last.settings or {}).alpha,
        "outlook": _outlook(last) if last and last.epoch == status.epoch else [],
        "guarantee": status.alpha
        and guarantee_text(status.procedure, status.alpha, status.directions, status.unit),
    }


def _outlook(epoch: Epoch) -> list[str]:
    try:
        return list(where_it_stands(epoch, Settings(**epoch.settings or {})))
    except FamilyError as error:
        return [f"The threshold is not known: {error}."]


def notes(config: Config, connection: Connection, status: Status, now: datetime) -> Iterator[Note]:
    for warning in (one for one in status.warnings if one.kind not in _ON_STANDINGS):
        yield Note("warnings", warning.family, f"{warning.seen_at:%Y-%m-%d}", warning.text)
    for entry in history.quarantined(connection):
        yield _about(entry, "quarantine", f"{entry.source} {entry.position}: {entry.reason}")
    for revision in history.all_revisions(connection):
        yield _about(revision, "revisions", sentences.revision_text(revision))
    for retraction in retractions.conclusive(connection):
        yield _about(retraction, "retractions", sentences.retraction_text(retraction))
    epochs = families.current_epochs(connection)
    for family in (one.family for one in status.families if one.registered):
        undecided = registrations.undecided(connection, [family])
        settings = settings_in_force(config, family, epochs.get(family))
        waiting = families.waiting_rows(connection, [family])
        missing = unreported(undecided, waiting, settings) if settings else undecided
        without_result = {one.registration_id for one in missing}
        for one in undecided:
            then = "Its result has come, and waits for a run."
            if one.registration_id in without_result:
                then = awaiting_text(one, overdue_after(config, family), now)
            yield _about(one, "registrations", f"{registered_text(one)} {then}")


def _about(row: Named, card: str, text: str) -> Note:
    return Note(card, row.family, row_name(row), text)


def _why_empty(config: Config, connection: Connection, status: Status) -> str:
    if status.last_run is None:
        return "No run has happened yet. Start one with `fdrflow run`, and write this report again."
    if status.last_run.failures:
        return "The last run failed, as said above. Mend that, and run it again."
    if status.quarantined:
        return "No row could be used. See the rows to fix below."
    places = examples([source.name for source in config.sources]) or "its sources"
    if not intake.read_units(connection):
        return f"The last run found nothing: no file matches {places}. Try `fdrflow check`."
    return f"The last run found no result in {places}. `fdrflow check` shows how they are read."


def gather(config: Config, connection: Connection) -> dict[str, Any]:
    now, status, clock = datetime.now(UTC), status_of(config, connection), clock_of(config)
    listed = Listed(connection, config, [one.family for one in status.families])
    experiments = pack(ExperimentRow._fields, listed.rows())
    stored = epochs_by_family(connection)
    epochs = [[e for e in stored.get(one.family, ()) if e.settings] for one in status.families]
    numbered = [(epoch, number) for number, theirs in enumerate(epochs) for epoch in theirs]
    marks = (row for pair in numbered for row in _marks(connection, *pair, clock, listed.doubted))
    budgets = (row for pair in numbered for row in _budgets(connection, *pair, clock))
    worth = impact_of(connection, config, listed.launched, Scope())
    return {
        "made_at": now,
        "timezone": config.timezone or "UTC",
        "last_run": status.last_run and asdict(status.last_run),
        "undelivered": [owed.destination for owed in status.undelivered],
        "quarantined": status.quarantined,
        "why_empty": None if experiments.pieces else _why_empty(config, connection, status),
        "why_not": sentences.WHY_NOT_A_WIN,
        "states": STATES,
        "family_names": list(listed.families),
        "families": list(map(_family, status.families, epochs)),
        "teams": listed.teams,
        "impacts": [
            asdict(one) | {"lift": one.lift} for one in worth if one.shipped or one.holdout
        ],
        "tables": {
            "experiments": experiments,
            "decisions": pack(DecisionRow._fields, marks),
            "batches": pack(BatchRow._fields, budgets),
            "notes": pack(Note._fields, notes(config, connection, status, now)),
        },
    }


def write_report(config: Config, out: Path) -> None:
    with open_ledger(config).read() as connection:
        page = render(gather(config, connection))
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        out.write_text(page, "utf-8")
    except OSError as error:
        raise UsageError(f"{out} cannot be written: {error.strerror}") from None


def render(content: dict[str, Any]) -> str:
    def asset(name: str) -> str:
        return (resources.files("fdrflow.reports") / name).read_text("utf-8")

    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters.update(counted=counted, moment=moment)
    # With no "<" left in it, no name can close the script element that holds the data.
    data = json.dumps(content, separators=(",", ":"), default=datetime.isoformat)
    return environment.from_string(asset("report.html")).render(
        content,
        data=data.replace("<", r"\u003c"),
        style=asset("report.css"),
        scripts=[asset(f"{name}.js") for name in _SCRIPTS],
    )

"""The HTML report: Python gathers its content, and the page's own scripts draw it."""

import base64
import json
import math
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import resources
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import jinja2

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.config.settings import overdue_after, settings_in_force
from fdrflow.deciding.budget import guarantee_text
from fdrflow.deciding.standings import assessed
from fdrflow.model import sentences
from fdrflow.model.errors import FamilyError, UsageError
from fdrflow.model.names import Direction, stored_name
from fdrflow.model.notices import SECOND_THOUGHTS
from fdrflow.model.records import Decision, Epoch, Named
from fdrflow.model.registration import UNREPORTED, awaiting_text, registered_text, unreported
from fdrflow.model.settings import Settings
from fdrflow.model.standing import second_thought
from fdrflow.model.wording import counted, moment, row_name, threshold_text
from fdrflow.reports.impact import (
    Doubted,
    Impact,
    doubted_ships,
    epochs_by_family,
    impact_of,
    shipped_in,
    stored_histories,
)
from fdrflow.reports.status import FamilyStatus, Status, status_of
from fdrflow.reports.threshold import where_it_stands
from fdrstore.bulk import Record
from fdrstore.ledger import evidence, families, history, registrations, retractions
from fdrstore.ledger.database import Connection

_ROWS_PER_PIECE = 20_000

KINDS = ("ship", "roll_back", "review", "near_miss", "inconclusive")
"""The verdicts, with the near misses set apart from the other inconclusive results."""


_SCRIPTS = ("data", "plot", "charts", "explorer")


class Packed(NamedTuple):
    columns: tuple[str, ...]
    pieces: list[str]
    """Each has some rows as a JSON list of columns, deflated and in base 64."""


def pack(columns: tuple[str, ...], rows: Iterable[tuple[object, ...]]) -> Packed:
    return Packed(columns, list(_pieces(iter(rows))))


def brief(number: float | None, digits: int = 6) -> float | None:
    """Drop the digits that the page has no use for, since they do not compress."""
    rounded = math.nan if number is None else float(f"{number:.{digits}g}")
    return rounded if math.isfinite(rounded) else None


def _pieces(rows: Iterator[tuple[object, ...]]) -> Iterator[str]:
    while some := list(islice(rows, _ROWS_PER_PIECE)):
        text = json.dumps(list(zip(*some, strict=True)), separators=(",", ":"))
        yield base64.b64encode(zlib.compress(text.encode())).decode()


class DecisionRow(NamedTuple):
    """Families, teams, kinds and a family's impacts are referred to by their numbers."""

    family: int
    team: int
    name: str
    time: int
    p: float | None
    threshold: float | None
    harm: int
    """1 if it drew on the budget for harms."""
    effect: float | None
    low: float | None
    high: float | None
    impact: int | None
    """For a shipped change, the sum that it is part of."""
    adjusted: float | None
    kind: int
    uncorrected: int
    why: str
    """Empty where the page can say it from the p-value and the threshold."""


class BatchRow(NamedTuple):
    family: int
    epoch: int
    time: int
    budget: float | None
    harm_budget: float | None


class _Shipped(NamedTuple):
    impact: int | None = None
    adjusted: float | None = None


class Teams:
    """Numbers the teams as they are met, each under its first spelling."""

    def __init__(self) -> None:
        self.spellings: list[str] = []
        self._numbers: dict[str, int] = {}

    def number(self, team: str) -> int:
        number = self._numbers.setdefault(stored_name(team), len(self._numbers))
        if number == len(self.spellings):
            self.spellings.append(team)
        return number


class Family:
    """`counts` and the summary are complete once `decisions` has been read to its end."""

    def __init__(
        self, number: int, status: FamilyStatus, epochs: Sequence[Epoch], doubted: Doubted
    ) -> None:
        self.counts: Counter[str] = Counter()
        self._number, self._status, self._doubted = number, status, doubted
        self._epochs = [epoch for epoch in epochs if epoch.settings]
        self._impacts: list[Impact] = []

    def decisions(self, connection: Connection, teams: Teams) -> Iterator[DecisionRow]:
        shipped = self._appraise(connection) if self._epochs else {}
        for epoch in self._epochs:
            for one in history.decisions_in_order(connection, epoch.family, epoch.epoch):
                key = one.experiment_id, one.variant, one.metric
                worth = shipped.get(key) if one.verdict == "ship" else None
                row = self._row(one, teams.number(one.team), worth or _Shipped())
                self.counts["tests"] += 1
                self.counts["discoveries"] += one.discovery
                self.counts[KINDS[row.kind]] += 1
                yield row

    def batches(self, connection: Connection) -> Iterator[BatchRow]:
        for epoch in self._epochs:
            for one in history.batches_in_order(connection, epoch.family, epoch.epoch):
                time, left = int(one.window_start.timestamp()), (one.budget, one.harm_budget)
                yield BatchRow(self._number, one.epoch, time, *(brief(x, 3) for x in left))

    def summary(self) -> Record:
        status, last = self._status, self._epochs[-1] if self._epochs else None
        return asdict(status) | {
            "counts": self.counts,
            "last_alpha": last and Settings(**last.settings or {}).alpha,
            "impacts": [asdict(one) for one in self._impacts],
            "outlook": _outlook(last) if last and last.epoch == status.epoch else [],
            "guarantee": status.alpha
            and guarantee_text(status.procedure, status.alpha, status.directions, status.unit),
        }

    def _appraise(self, connection: Connection) -> dict[tuple[str, str, str], _Shipped]:
        found = {}
        for metric, theirs in stored_histories(connection, self._epochs).items():
            places, left_out = shipped_in(theirs, self._doubted)
            if not places:
                continue
            impact = impact_of(self._status.family, theirs, places, left_out)
            for place in places:
                row = theirs.rows[place]
                adjusted = None if impact.adjusted_sum is None else brief(theirs.adjusted(place))
                found[row.experiment_id, row.variant, metric] = _Shipped(
                    len(self._impacts), adjusted
                )
            self._impacts.append(impact)
        return found

    def _row(self, one: Decision, team: int, shipped: _Shipped) -> DecisionRow:
        kind = "near_miss" if sentences.is_near_miss(one) else one.verdict
        why = (
            sentences.grounds(one)
            if kind != "inconclusive" or one.p_is_bound or one.cautions
            else ""
        )
        against = self._doubted.get((one.experiment_id, one.variant, one.metric))
        if against and kind == "ship":
            kind, why = "review", f"Reconsider: {second_thought(one, against)}"
        return DecisionRow(
            family=self._number,
            team=team,
            name=row_name(one),
            time=int(max(one.completed_at, one.window_start).timestamp()),
            p=brief(one.p_value),
            threshold=brief(one.threshold, 3),
            harm=int(one.direction == Direction.WORSE),
            effect=brief(one.effect, 3 if shipped.impact is None else 6),
            low=brief(one.effect_low, 3),
            high=brief(one.effect_high, 3),
            impact=shipped.impact,
            adjusted=shipped.adjusted,
            kind=KINDS.index(kind),
            uncorrected=int(one.is_significant),
            why=sentences.NEVER_REPORTED if one.source == UNREPORTED else why,
        )


def _outlook(epoch: Epoch) -> list[str]:
    try:
        return list(where_it_stands(epoch, Settings(**epoch.settings or {})))
    except FamilyError as error:
        return [f"The threshold is not known: {error}."]


class Note(NamedTuple):
    card: str
    """The id of its list in the page."""
    family: str
    name: str
    text: str


def notes(config: Config, connection: Connection, status: Status, now: datetime) -> Iterator[Note]:
    for warning in (one for one in status.warnings if one.kind not in SECOND_THOUGHTS):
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


def gather(config: Config, connection: Connection) -> dict[str, Any]:
    now, status, teams = datetime.now(UTC), status_of(config, connection), Teams()
    epochs = epochs_by_family(connection)
    found = list(assessed(connection, config, evidence.keys_with_verdicts(connection)))
    doubted = doubted_ships(found)
    standings = sorted((a.standing for a in found if a.standing.reconsider), key=lambda s: s.reason)
    to_reconsider = [Note("reconsider", s.family, s.experiment_id, s.reason) for s in standings]
    families = [
        Family(number, one, epochs.get(one.family, ()), doubted[one.family])
        for number, one in enumerate(status.families)
    ]
    decisions = (row for one in families for row in one.decisions(connection, teams))
    batches = (row for one in families for row in one.batches(connection))
    tables = {
        "decisions": pack(DecisionRow._fields, decisions),
        "batches": pack(BatchRow._fields, batches),
        "notes": pack(Note._fields, chain(to_reconsider, notes(config, connection, status, now))),
    }
    return {
        "made_at": now,
        "last_run": status.last_run and asdict(status.last_run),
        "undelivered": [owed.destination for owed in status.undelivered],
        "quarantined": status.quarantined,
        "why_not": sentences.WHY_NOT_A_WIN,
        "kinds": KINDS,
        "totals": sum((one.counts for one in families), Counter()),
        "families": [one.summary() for one in families],
        "teams": teams.spellings,
        "tables": tables,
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
    environment.filters.update(
        counted=counted, moment=moment, threshold=threshold_text, grouped="{:,}".format
    )
    # With no "<" left in it, no name can close the script element that holds the data.
    data = json.dumps(content, separators=(",", ":"), default=datetime.isoformat)
    return environment.from_string(asset("report.html")).render(
        content,
        data=data.replace("<", r"\u003c"),
        style=asset("report.css"),
        scripts=[asset(f"{name}.js") for name in _SCRIPTS],
    )

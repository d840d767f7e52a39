"""Turning the rows that were read into facts."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import datetime
from functools import lru_cache
from operator import attrgetter

from fdrflow.config.keys import Config
from fdrflow.intake.checks import LONGEST_FAMILY, mismatch
from fdrflow.model.facts import series_id
from fdrflow.model.fields import CONVERSIONS, MEANS, NAMES, USERS, VARIANCES
from fdrflow.model.metrics import OF_DIRECTION
from fdrflow.model.names import derive_id, digest, experiment_key, hypothesis_id, name_key, rounded
from fdrflow.model.reasons import Code, because
from fdrflow.model.records import Fact, FactKind, Fault
from fdrflow.model.wording import shortened, storable
from fdrflow.read.cells import is_empty
from fdrflow.read.rows import Row
from fdrstore.ledger.facts import Known

_LONGEST_TEXT = 10_000
_RESULT, _LOOK = FactKind.RESULT.value, FactKind.LOOK.value

_key_of = lru_cache(maxsize=10_000)(experiment_key)
_arms = attrgetter(*USERS, *CONVERSIONS, *MEANS, *VARIANCES)
_usual_fields = attrgetter("kind", "team", "p_value", "p_is_bound", "effect")
_rare_fields = attrgetter(
    *("e_value", "std_error", "relative_effect", "planned_split", "sides", "problem", "version"),
    *("started_at", "planned_end", "planned_days", "aim", "margin", "weight"),
    *("is_sequential", "is_daily", "is_last"),
)


class FactMaker:
    """Completes rows as facts that have yet to get their place in a reading.

    `now` dates a running row that has no date. `sides` has the side of each one-sided family.
    """

    def __init__(
        self, config: Config, now: datetime, latest: datetime, sides: Mapping[str, str]
    ) -> None:
        self._config, self._now, self._latest, self._sides = config, now, latest, sides

    def facts_of(self, rows: Sequence[Row]) -> Iterator[Row]:
        """Yield each result, and each running row whose names can be used."""
        running = []
        for row in rows:
            if row.running or row.abandoned:
                running.append(row)
            elif not row.is_context:
                yield _identified(self._sided(_quarantined(row) if row.reasons else row), _RESULT)
        usable = list(filter(self._can_follow, running))
        with_looks = {(row.family, row.experiment_id) for row in usable if row.is_look}
        for row in usable:
            if row.abandoned:
                yield _identified(self._mention(row), FactKind.ABANDONED.value)
            elif row.is_look:
                yield _identified(self._sided(_as_look(row)), _LOOK)
            elif (row.family, row.experiment_id) not in with_looks:
                yield _identified(self._mention(row), _LOOK)

    def _sided(self, row: Row) -> Row:
        row.sides = self._sides.get(row.family) if row.role == "primary" else None
        return row

    def _mention(self, row: Row) -> Row:
        """Return a row that says only that an experiment is running, or was abandoned."""
        return Row(
            origin=row.origin,
            original=row.original,
            family=row.family,
            team=row.team,
            experiment_id=row.experiment_id,
            position=row.position,
            completed_at=self._now,
            is_undated=True,
            started_at=row.started_at,
            unit_id=row.unit_id,
        )

    def _can_follow(self, row: Row) -> bool:
        config = self._config
        is_declared = (
            config.allow_new_families or not config.families or row.family in config.families
        )
        longest = max(len(getattr(row, name)) for name in NAMES)
        fits = longest <= config.limits.identifier_length and len(row.family) <= LONGEST_FAMILY
        is_past = row.completed_at is None or row.completed_at <= self._latest
        return bool(row.experiment_id) and is_declared and fits and is_past


def _quarantined(row: Row) -> Row:
    """Return a copy of a bad row that can be stored. A second attempt needs the row itself."""
    bad = replace(row, p_value=None, raw=text_of(row), fault=_fault_of(row).value)
    bad.problem = storable("; ".join(row.reasons))
    for name in NAMES:
        most = LONGEST_FAMILY if name == "family" else _LONGEST_TEXT
        setattr(bad, name, shortened(getattr(row, name), most))
    return bad


def _as_look(row: Row) -> Row:
    """Return a look as it is stored. If it fails a check it gets a doubt, and no quarantine."""
    if row.p_value is None or not 0 <= row.p_value <= 1:
        why = row.why_unpaired and because(Code.LOOK_UNUSABLE, storable(row.why_unpaired))
        doubt = row.doubt if row.is_daily else why or row.doubt
        return replace(row, p_value=None, effect=None, relative_effect=None, doubt=doubt)
    if row.effect is not None and (split := mismatch(row)) is not None:
        return replace(row, doubt=because(Code.SAMPLE_RATIO, split))
    if row.reasons:
        return replace(row, doubt=because(Code.LOOK_UNUSABLE, storable("; ".join(row.reasons))))
    return row


def _identified(fact: Row, kind: str) -> Row:
    """Give a fact its kind, and the digests by which it is known again."""
    fact.kind, fact.experiment_key = kind, _key_of(fact.experiment_id)
    fact.result_id = fact.repeats = None  # An earlier attempt may have left its own.
    # A change of [metrics] is no change of the row, so what follows from that is left out.
    doubt = fact.doubt if fact.doubt and fact.doubt.code not in OF_DIRECTION else None
    content = [_own_date(fact), _usual_fields(fact), doubt and str(doubt), *fact.said]
    for details in (_rare_fields(fact), _arms(fact)):
        if any(details):
            content.append(details)
    if fact.problem:
        content += fact.position, fact.raw
    fact.content = digest(repr(content))
    fact.series = series_id(fact)
    return fact


def result_id(fact: Fact) -> str:
    """Return the key of a valid result in `fdr_results`. Warehouses store it: keep the recipe."""
    names = fact.family, fact.experiment_id, fact.variant, fact.metric
    return derive_id(hypothesis_id(*names, fact.role), fact.role, *_figures(fact))


def likeness(fact: Fact) -> int:
    """Return a digest of all that a result would share with its copy under another id."""
    names = fact.family, name_key(fact.variant), name_key(fact.metric)
    return digest(repr([*names, _own_date(fact), _figures(fact)]))


def _figures(fact: Fact) -> list[str | None]:
    given = fact.p_value, fact.effect, *_arms(fact)
    return [None if figure is None else rounded(figure) for figure in given]


def _own_date(fact: Fact) -> float | None:
    return None if fact.is_undated or not fact.completed_at else fact.completed_at.timestamp()


def measurement(fact: Fact | Known) -> tuple[object, ...]:
    """Return what stays the same when a result is given other names."""
    return rounded(fact.p_value), rounded(fact.effect), fact.completed_at


def has_counts(fact: Fact) -> bool:
    has_levels = fact.control_conversions is not None or fact.control_mean is not None
    return fact.control_users is not None and has_levels


def text_of(row: Row) -> str:
    return storable(shortened(row.origin.table.text_of(row.original), _LONGEST_TEXT))


def _fault_of(row: Row) -> Fault:
    if row.unreadable.keys() & {"row", "role"}:
        return Fault.MALFORMED
    is_uncomputable = "p_value" in row.unreadable and is_empty(row.cell("p_value"))
    return Fault.NO_P_VALUE if row.p_value is None and not is_uncomputable else Fault.OTHER

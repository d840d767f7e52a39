"""Turning the rows that were read into facts."""

from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from operator import attrgetter

from fdrflow.config.keys import Config
from fdrflow.intake.checks import mismatches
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
_LONGEST_FAMILY = 200  # A family is a database key.
_RESULT, _LOOK = FactKind.RESULT.value, FactKind.LOOK.value

RowFacts = list[tuple[Row, Fact]]
"""Facts, each behind the row that it was made from."""

_arms = attrgetter(*USERS, *CONVERSIONS, *MEANS, *VARIANCES)
_usual_fields = attrgetter("kind", "team", "p_value", "p_is_bound", "effect")
_rare_fields = attrgetter(
    *("e_value", "std_error", "relative_effect", "planned_split", "sides", "problem", "version"),
    *("started_at", "planned_end", "planned_days", "aim", "margin", "weight"),
    *("is_sequential", "is_daily", "is_last"),
)


class FactMaker:
    """Makes facts that have yet to get their place in a reading.

    `now` dates a running row that has no date. `sides` has the side of each one-sided family.
    """

    def __init__(
        self, config: Config, now: datetime, latest: datetime, sides: Mapping[str, str]
    ) -> None:
        self._config, self._now, self._latest, self._sides = config, now, latest, sides

    def facts_of(self, rows: Sequence[Row]) -> Iterator[tuple[Row, Fact]]:
        """Yield a fact for each result, and for each running row whose names can be used."""
        running = []
        for row in rows:
            if row.running or row.abandoned:
                running.append(row)
            elif not row.is_context:
                yield row, self._result(row)
        if not running:
            return
        usable = [row for row in running if self._can_follow(row)]
        with_looks = {(row.family, row.experiment_id) for row in usable if row.is_look}
        for row, split in zip(usable, mismatches(usable), strict=True):
            if row.abandoned:
                yield row, self._mention(row, FactKind.ABANDONED.value)
            elif row.is_look:
                yield row, self._look(row, split)
            elif (row.family, row.experiment_id) not in with_looks:
                yield row, self._mention(row, _LOOK)

    def _result(self, row: Row) -> Fact:
        fact = self._fact(row, _RESULT)
        if row.reasons:
            for name in NAMES:
                most = _LONGEST_FAMILY if name == "family" else _LONGEST_TEXT
                setattr(fact, name, shortened(getattr(fact, name), most))
            fact.problem, fact.fault = storable("; ".join(row.reasons)), _fault_of(row).value
            fact.raw, fact.p_value = text_of(row), None
        return _identified(fact)

    def _look(self, row: Row, split: float | None) -> Fact:
        """Return a look's fact. If it fails a check it gets a doubt, and is never quarantined."""
        fact = self._fact(row, _LOOK)
        if fact.p_value is None or not 0 <= fact.p_value <= 1:
            fact.p_value = fact.effect = fact.relative_effect = None
        elif split is not None and fact.effect is not None:
            fact.doubt = because(Code.SAMPLE_RATIO, split)
        elif row.reasons:
            fact.doubt = because(Code.LOOK_UNUSABLE, storable("; ".join(row.reasons)))
        return _identified(fact)

    def _mention(self, row: Row, kind: str) -> Fact:
        """Return a fact that says only that an experiment is running, or was abandoned."""
        names = row.family, row.team, row.experiment_id, "", ""
        fact = Fact(0, 0, kind, experiment_key(row.experiment_id), *names, 0, 0, row.position)
        fact.completed_at, fact.is_undated, fact.started_at = self._now, True, row.started_at
        fact.unit_id = row.unit_id
        return _identified(fact)

    def _fact(self, row: Row, kind: str) -> Fact:
        return Fact(
            0,
            0,
            kind,
            experiment_key(row.experiment_id),
            row.family,
            row.team,
            row.experiment_id,
            row.variant,
            row.metric,
            0,
            0,
            row.position,
            row.completed_at,
            said=row.said,
            role=row.role,
            higher_is_better=row.higher_is_better,
            direction_stated=row.direction_stated,
            doubt=row.doubt,
            p_value=row.p_value,
            p_is_bound=row.p_is_bound,
            p_step=row.p_step,
            sides=self._sides.get(row.family) if row.role == "primary" else None,
            is_sequential=row.is_sequential,
            test=row.test,
            e_value=row.e_value,
            effect=row.effect,
            relative_effect=row.relative_effect,
            std_error=row.std_error,
            relative_error=row.relative_error,
            control_share=row.control_share,
            control_users=row.control_users,
            treatment_users=row.treatment_users,
            control_conversions=row.control_conversions,
            treatment_conversions=row.treatment_conversions,
            control_mean=row.control_mean,
            treatment_mean=row.treatment_mean,
            control_variance=row.control_variance,
            treatment_variance=row.treatment_variance,
            planned_split=row.planned_split,
            is_daily=row.is_daily,
            is_last=row.is_last,
            is_undated=row.first_seen,
            started_at=row.started_at,
            planned_end=row.planned_end,
            planned_days=row.planned_days,
            aim=row.aim,
            margin=row.margin,
            weight=row.budget_weight,
            version=row.version,
            unit_id=row.unit_id,
        )

    def _can_follow(self, row: Row) -> bool:
        config = self._config
        is_declared = (
            config.allow_new_families or not config.families or row.family in config.families
        )
        longest = max(len(getattr(row, name)) for name in NAMES)
        fits = longest <= config.limits.identifier_length and len(row.family) <= _LONGEST_FAMILY
        is_past = row.completed_at is None or row.completed_at <= self._latest
        return bool(row.experiment_id) and is_declared and fits and is_past


def _identified(fact: Fact) -> Fact:
    """Give a fact the digests by which it is known again."""
    date = None if fact.is_undated or not fact.completed_at else fact.completed_at.timestamp()
    # A change of [metrics] is no change of the row, so what follows from that is left out.
    doubt = fact.doubt if fact.doubt and fact.doubt.code not in OF_DIRECTION else None
    content = [date, _usual_fields(fact), doubt and str(doubt), *fact.said]
    content += (details for details in (_rare_fields(fact), _arms(fact)) if any(details))
    if fact.problem:
        content += fact.position, fact.raw
    fact.content = digest(repr(content))
    fact.series = series_id(fact)
    return fact


def result_id(fact: Fact) -> str:
    """Return the key of a valid result in `fdr_results`. Warehouses store it: keep the recipe."""
    names = fact.family, fact.experiment_id, fact.variant, fact.metric
    figures = map(rounded, (fact.p_value, fact.effect, *_arms(fact)))
    return derive_id(hypothesis_id(*names, fact.role), fact.role, *figures)


def likeness(fact: Fact) -> int:
    """Return a digest of all that a result would share with its copy under another id."""
    date = None if fact.is_undated or not fact.completed_at else fact.completed_at.timestamp()
    figures = list(map(rounded, (fact.p_value, fact.effect, *_arms(fact))))
    return digest(repr([fact.family, name_key(fact.variant), name_key(fact.metric), date, figures]))


def measurement(fact: Fact | Known) -> tuple[object, ...]:
    """Return what stays the same when a result is given other names."""
    return rounded(fact.p_value), rounded(fact.effect), fact.completed_at


def has_counts(fact: Fact) -> bool:
    has_levels = fact.control_conversions is not None or fact.control_mean is not None
    return fact.control_users is not None and has_levels


def text_of(row: Row) -> str:
    return storable(shortened(row.origin.table.text_of(row.raw), _LONGEST_TEXT))


def _fault_of(row: Row) -> Fault:
    if row.unreadable.keys() & {"row", "role"}:
        return Fault.MALFORMED
    is_uncomputable = "p_value" in row.unreadable and is_empty(row.cell("p_value"))
    return Fault.NO_P_VALUE if row.p_value is None and not is_uncomputable else Fault.OTHER

"""The warehouse's tables and views. Analysts depend on them: add at the end, never rename."""

from collections.abc import Mapping
from typing import Any

import sqlalchemy as sa
from sqlmodel import col

from fdrflow.model.records import ROW_COUNTS
from fdrstore.ledger import facts, turns
from fdrstore.ledger.tables import (
    Actions,
    Entries,
    Facts,
    Quarantine,
    Readings,
    Retractions,
    Revisions,
    Runs,
    Standings,
)

_NAMES = "family team experiment_id variant metric"
_PUBLISHED = {
    "decisions": (
        "decision_id family epoch sequence batch window_start late team experiment_id variant "
        "metric completed_at decided_at p_value level threshold discovery effect verdict "
        "procedure alpha run_id direction effect_low effect_high claims aim"
    ),
    "batches": (
        "family epoch batch window_start decided_at tests discoveries budget run_id harm_budget"
    ),
    "quarantine": (
        f"quarantine_id {_NAMES} source position reason raw seen_at resolved_at resolution run_id"
    ),
    "revisions": (
        f"revision_id decision_id {_NAMES} decided_p_value decided_effect p_value effect "
        "higher_is_better source position seen_at run_id"
    ),
    "retractions": (
        f"retraction_id decision_id {_NAMES} epoch direction completed_at decided_at p_value "
        "threshold discovery effect verdict decided_run_id undone_run_id reason retracted_at run_id"
    ),
    "registrations": (
        f"registration_id {_NAMES} registered_at started_at withdrawn_at status epoch level "
        "threshold fixed decision_id run_id place"
    ),
    "runs": "run_id started_at finished_at as_of status",
    "experiments": (
        "family experiment_id team verdict variant reason reason_code reconsider advice p_value "
        "threshold effect relative_effect started_at planned_end evidence_at action action_by "
        "action_at day chance_to_ship run_id standing_id metric aim needed_effect more_days "
        "more_users adjusted_effect"
    ),
    "actions": (
        "action_id family team experiment_id variant action reason action_by action_at verdict "
        "run_id"
    ),
    "results": (
        f"result_id {_NAMES} role completed_at p_value p_is_bound test effect std_error "
        "control_users treatment_users control_conversions treatment_conversions control_mean "
        "treatment_mean control_variance treatment_variance source position higher_is_better "
        "relative_effect e_value started_at planned_end direction_stated doubt file_hash seen_at "
        "run_id"
    ),
}

SOURCES: Mapping[str, sa.Select[*tuple[Any, ...]]] = {
    "decisions": turns.select_decisions(),
    "batches": turns.select_batches(),
    "quarantine": sa.select(Quarantine.__table__),
    "revisions": sa.select(Revisions.__table__),
    "retractions": sa.select(Retractions.__table__),
    "registrations": turns.select_entries().where(col(Entries.registered_at).is_not(None)),
    "runs": sa.select(Runs.__table__),
    "experiments": sa.select(Standings.__table__),
    "actions": sa.select(Actions.__table__),
    "results": facts.select_facts()
    .add_columns(col(Readings.file_hash), col(Readings.seen_at))
    .where(col(Facts.result_id).is_not(None)),
}
"""The ledger's rows behind each table, with more columns than are published."""


def _type_of(table: str, column: str) -> sa.types.TypeEngine[Any]:
    """Return the ledger's own type, with room for any name where it is not one of our ids."""
    kind = SOURCES[table].selected_columns[column].type
    if column != "doubt" and not isinstance(kind, sa.String):
        return kind
    return sa.String(32) if column.endswith("_id") and column != "experiment_id" else sa.Text()


COLUMNS = {
    table: {column: _type_of(table, column) for column in columns.split()}
    for table, columns in _PUBLISHED.items()
}
# These come out of a run's summary.
COLUMNS["runs"] |= {f"rows_{name}": sa.Integer() for name in ("read", *ROW_COUNTS)}
COLUMNS["runs"] |= dict.fromkeys(("decisions", "discoveries"), sa.Integer())
COLUMNS["runs"] |= dict.fromkeys(("failures", "checks"), sa.Text())
COLUMNS["runs"] |= {"undone_run_id": sa.String(32), "undone_family": sa.Text()}

KEYS: Mapping[str, tuple[str, ...]] = {
    "decisions": ("decision_id",),
    "batches": ("family", "epoch", "batch"),
    "quarantine": ("quarantine_id",),
    "revisions": ("revision_id",),
    "retractions": ("retraction_id",),
    "registrations": ("registration_id",),
    "runs": ("run_id",),
    "experiments": ("standing_id",),
    "results": ("result_id",),
    "actions": ("action_id",),
}

View = sa.Select[*tuple[Any, ...]]


def build_tables(schema: str | None, prefix: str) -> dict[str, sa.Table]:
    metadata = sa.MetaData(schema=schema)
    return {
        name: sa.Table(prefix + name, metadata, *(sa.Column(*pair) for pair in columns.items()))
        for name, columns in COLUMNS.items()
    }


def build_views(tables: Mapping[str, sa.Table]) -> dict[str, View]:
    return {
        "family_status": _family_status(tables["decisions"], tables["batches"]),
        "team_summary": _team_summary(tables["decisions"]),
    }


def _family_status(decisions: sa.Table, batches: sa.Table) -> View:
    decided, batch = decisions.c, batches.c
    keys = (decided.family, decided.epoch, decided.procedure, decided.alpha)
    per_epoch = sa.select(*keys, sa.func.max(decided.batch).label("batches"), *_totals(decisions))
    epoch = per_epoch.group_by(*keys).subquery("per_epoch")
    per_family = sa.select(batch.family, sa.func.max(batch.epoch).label("last_epoch"))
    latest = per_family.group_by(batch.family).subquery("per_family")
    is_latest = (latest.c.family == epoch.c.family) & (latest.c.last_epoch == epoch.c.epoch)
    is_last_batch = sa.and_(
        batch.family == epoch.c.family, batch.epoch == epoch.c.epoch, batch.batch == epoch.c.batches
    )
    columns = sa.select(epoch, batch.window_start.label("last_window"), batch.budget)
    return columns.select_from(epoch.join(latest, is_latest).join(batches, is_last_batch))


def _team_summary(decisions: sa.Table) -> View:
    # Lowered before it is grouped: BigQuery would read the `team` in GROUP BY as the new name.
    counted = ("family", "discovery", "p_value", "alpha", "claims", "aim", "verdict", "decided_at")
    team = sa.func.lower(decisions.c.team).label("team")
    columns = team, *(decisions.c[name] for name in counted)
    named = select_spending(decisions).add_columns(*columns).subquery("named")
    keys = (named.c.team, named.c.family)
    sums = (sa.func.sum(named.c[name], type_=sa.Double).label(name) for name in ("spent", "earned"))
    return sa.select(*keys, *_totals(named), *sums).group_by(*keys)


def select_spending(decisions: sa.FromClause) -> View:
    """Select what each decision `spent` and `earned` under step-down investing.

    Other procedures keep no account for each test, so both are null under those.
    """
    decided = decisions.c
    has_direction = (decided.claims > 0) & (decided.p_value < 1)
    epochs = decided.family, decided.epoch
    first = sa.select(*epochs, sa.func.min(decided.batch).label("since")).where(has_direction)
    signed = first.group_by(*epochs).subquery("with_direction")
    is_its_epoch = (signed.c.family == decided.family) & (signed.c.epoch == decided.epoch)
    # Among results with a direction, a bare p-value pays as a miss.
    may_earn = (decided.claims > 0) | signed.c.since.is_(None) | (decided.batch < signed.c.since)
    earns = (decided.discovery == sa.true()) & may_earn
    odds = decided.threshold / (1 - decided.threshold)
    is_investing = decided.procedure == "step-down-investing"
    spent = sa.case(
        (decided.threshold <= 0, 0),
        (earns & (decided.claims > 1), odds - odds / decided.claims),
        (earns, 0),
        else_=odds,
    )
    earned = sa.case((earns, decided.alpha), else_=0)
    return sa.select(
        sa.case((is_investing, spent)).label("spent"),
        sa.case((is_investing, earned)).label("earned"),
    ).select_from(decisions.outerjoin(signed, is_its_epoch))


def is_significant(decisions: sa.FromClause) -> sa.ColumnElement[bool]:
    """Return `Decision.is_significant` as an SQL condition."""
    decided = decisions.c
    alpha = sa.case((decided.claims > 0, decided.alpha * 0.5), else_=decided.alpha)
    return (decided.aim == "win") & (decided.p_value <= alpha)


def _totals(decisions: sa.FromClause) -> list[sa.Label[Any]]:
    decided = decisions.c

    def count(condition: sa.ColumnElement[bool], name: str) -> sa.Label[int]:
        return sa.func.count(sa.case((condition, 1))).label(name)

    verdicts = ("ship", "roll_back", "review", "inconclusive")
    return [
        sa.func.count().label("tests"),
        count(decided.discovery == sa.true(), "discoveries"),
        count(is_significant(decisions), "uncorrected_discoveries"),
        *(count(decided.verdict == verdict, verdict) for verdict in verdicts),
        sa.func.max(decided.decided_at).label("last_decided_at"),
    ]

"""All that some transactions added, from which digests and events are drawn."""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import starmap

import sqlalchemy as sa
from sqlmodel import col

from fdrflow.model.records import Decision, Entry, Notice, Quarantined, Retraction, Revision
from fdrflow.model.sentences import is_near_miss
from fdrstore import bulk
from fdrstore.ledger import notices, retractions, turns
from fdrstore.ledger.tables import Decisions, Entries, Facts, Quarantine, Revisions, Turns

_IS_CONCLUSIVE = col(Decisions.verdict) != "inconclusive"

Lifts = dict[tuple[int, str, str, float | None], float]
"""Relative effects, by an experiment's key, an arm, a metric and an effect."""


@dataclass(frozen=True, slots=True)
class Total:
    """How many of one team's experiments one transaction decided in a family."""

    commit_id: str
    family: str
    team: str
    announced: bool
    tests: int
    conclusive: int


@dataclass(frozen=True)
class News:
    totals: list[Total]
    notable: list[Decision]
    """Recent verdicts to act on, and near misses."""
    quarantined: list[Quarantined]
    revisions: list[Revision]
    lifts: Lifts
    """Those of the revised experiments."""
    notices: list[Notice]
    registrations: list[Entry]
    retractions: list[Retraction]


def news_of(connection: sa.Connection, commit_ids: Collection[str]) -> News:
    groups = [col(Turns.commit_id), *Decisions.__table__.c["family", "team", "announced"]]
    counts = sa.func.count(), sa.func.count(sa.case((_IS_CONCLUSIVE, 1)))
    totals = turns.select_decisions().with_only_columns(*groups, *counts).group_by(*groups)
    is_held = col(Quarantine.resolved_at).is_(None)
    is_told = col(Entries.is_news) == sa.true(), col(Entries.decision_id).is_(None)
    revisions = bulk.load_in(connection, Revision, Revisions.commit_id, commit_ids)
    return News(
        list(starmap(Total, bulk.rows_in(connection, totals, Turns.commit_id, commit_ids))),
        notable_decisions(connection, commit_ids),
        bulk.load_in(connection, Quarantined, Quarantine.commit_id, commit_ids, is_held),
        revisions,
        _lifts(connection, [revision.experiment_key for revision in revisions]),
        notices.raised_in(connection, commit_ids),
        turns.entries_made_in(connection, commit_ids, *is_told),
        retractions.made_in(connection, commit_ids),
    )


def _lifts(connection: sa.Connection, keys: Collection[int]) -> Lifts:
    own = Facts.__table__.c
    query = sa.select(*own["experiment_key", "variant", "metric", "effect", "relative_effect"])
    query = query.where(own.relative_effect.is_not(None)).order_by(own.reading)
    rows = bulk.rows_in(connection, query, Facts.experiment_key, keys)
    return {(key, arm, metric, effect): lift for key, arm, metric, effect, lift in rows}


def notable_decisions(connection: sa.Connection, references: Collection[str]) -> list[Decision]:
    """Return the decisions to announce, by the ids of transactions or of withheld ships."""
    is_small = (col(Decisions.p_value) <= Turns.alpha) | (col(Decisions.given_p) <= Turns.alpha)
    may_matter = col(Decisions.announced) & (_IS_CONCLUSIVE | is_small)
    # Written out, since SQLite uses the index of ships only for this very condition.
    is_ship = col(Decisions.verdict) == sa.literal_column("'ship'")
    found = {
        decision.decision_id: decision
        for key, only in ((Turns.commit_id, sa.true()), (Decisions.decision_id, is_ship))
        for decision in turns.decisions_in(connection, key, references, may_matter, only)
        if decision.is_conclusive or is_near_miss(decision)
    }
    return list(found.values())

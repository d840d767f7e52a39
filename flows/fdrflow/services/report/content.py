"""What the report shows, in a form that is small enough to embed."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import asdict
from datetime import UTC, datetime
from typing import Any

import sqlalchemy as sa

from fdrflow.config.model import Config
from fdrflow.domain import reasons
from fdrflow.domain.hypotheses import name_key
from fdrflow.domain.settings import Settings
from fdrflow.domain.standing import guarantee_text
from fdrflow.domain.wording import row_name
from fdrflow.services.status import status_of
from fdrstore.bulk import Record
from fdrstore.ledger import families, history
from fdrstore.records import Decision, Epoch, Named

KINDS = ("ship", "roll_back", "review", "near_miss", "inconclusive")
"""The verdicts, with the near misses set apart from the other inconclusive results."""


def gather(config: Config, connection: sa.Connection) -> dict[str, Any]:
    status = status_of(config, connection)
    listed: dict[str, Record] = {
        row.family: asdict(row) | {"counts": Counter(), "epochs": []} for row in status.families
    }
    for epoch in families.all_epochs(connection):
        if epoch.settings:
            listed[epoch.family]["epochs"].append(_epoch(connection, epoch))
    decisions, teams = _columns(history.decisions_in_order(connection), listed)
    for family in listed.values():
        family["guarantee"] = (
            guarantee_text(family["procedure"], family["alpha"], family["directions"])
            if family["alpha"]
            else ""
        )
    return {
        "made_at": datetime.now(UTC),
        "last_run": status.last_run and asdict(status.last_run),
        "undelivered": [owed.destination for owed in status.undelivered],
        "why_not": reasons.WHY_NOT_A_WIN,
        "kinds": KINDS,
        "totals": sum((family["counts"] for family in listed.values()), Counter()),
        "families": list(listed.values()),
        "teams": teams,
        "decisions": decisions,
        "quarantine": [
            _item(row, f"{row.source} {row.position}: {row.reason}")
            for row in history.quarantined(connection)
        ],
        "revisions": [
            _item(row, reasons.revision_text(row)) for row in history.all_revisions(connection)
        ],
        "warnings": [
            {"family": row.family, "name": f"{row.seen_at:%Y-%m-%d}", "text": row.text}
            for row in status.warnings
        ],
    }


def _epoch(connection: sa.Connection, epoch: Epoch) -> Record:
    batches = history.batches_in_order(connection, epoch.family, epoch.epoch)
    return {
        "epoch": epoch.epoch,
        "reason": epoch.reason,
        "alpha": Settings(**epoch.settings or {}).alpha,
        "times": [int(batch.window_start.timestamp()) for batch in batches],
        "budgets": [_brief(batch.budget) for batch in batches],
    }


def _columns(
    decisions: Iterable[Decision], listed: dict[str, Record]
) -> tuple[dict[str, list[Any]], list[str]]:
    """Return the decisions as columns, and the teams that they refer to by number."""
    family_numbers = {name: number for number, name in enumerate(listed)}
    teams: dict[str, tuple[int, str]] = {}
    columns = defaultdict(list)
    for row in decisions:
        kind = "near_miss" if reasons.is_near_miss(row) else row.verdict
        uncorrected = row.p_value <= row.alpha
        counts = {"tests": 1, "discoveries": row.discovery, "uncorrected": uncorrected, kind: 1}
        listed[row.family]["counts"].update({key: int(n) for key, n in counts.items()})
        values = {
            "family": family_numbers[row.family],
            "team": teams.setdefault(name_key(row.team), (len(teams), row.team))[0],
            "name": row_name(row),
            "time": int(max(row.completed_at, row.window_start).timestamp()),
            "p": _brief(row.p_value),
            "threshold": _brief(row.threshold),
            "effect": row.effect and _brief(row.effect),
            "kind": KINDS.index(kind),
            "uncorrected": int(uncorrected),
            "why": "" if kind == "inconclusive" else reasons.grounds(row),
        }
        for name, value in values.items():
            columns[name].append(value)
    return columns, [spelling for _, spelling in teams.values()]


def _item(row: Named, text: str) -> Record:
    name = row_name(row)
    return {"family": row.family, "name": name, "text": text}


def _brief(number: float) -> float:
    return float(f"{number:.6g}")

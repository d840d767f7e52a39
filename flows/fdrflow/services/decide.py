"""Deciding one file or frame from a fresh budget. Nothing is stored."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import fdrcore
from fdrflow.config.model import Config
from fdrflow.config.settings import settings_for
from fdrflow.domain.advance import Advance
from fdrflow.domain.settings import Settings
from fdrflow.domain.wording import counted
from fdrflow.services.one_file import UNDATED, Intake, decide_all, taken_in
from fdrflow.steps.job import Results
from fdrstore.bulk import Record
from fdrstore.records import Decision, Notice, Quarantined
from fdrstore.warehouse.exports import as_exported
from fdrstore.warehouse.layout import COLUMNS

_ONLY_IN_A_LEDGER = ("epoch", "late", "decided_at", "run_id")
DECIDED_COLUMNS = [name for name in COLUMNS["decisions"] if name not in _ONLY_IN_A_LEDGER]


@dataclass(frozen=True)
class Reading:
    """All that a one-file command has to say beside its table."""

    untested: Counter[str]
    quarantined: list[Quarantined]
    warnings: list[Notice]
    remarks: list[str]


@dataclass(frozen=True)
class Decided:
    settings: Settings
    decisions: list[Decision]
    reading: Reading

    def rows(self) -> Iterator[Record]:
        for decision in self.decisions:
            row = as_exported("decisions", decision)
            yield row | {
                name: None for name in ("completed_at", "window_start") if row[name] == UNDATED
            }


def decide(results: Results, config: Config) -> Decided:
    settings = settings_for(config, "", None)
    with taken_in(results, config) as intake:
        advances, warnings = decide_all(intake, config)
    decisions = [decision for one in advances for decision in one.decisions]
    remarks = [*remarks_on(intake, config), *_on_procedure(intake, settings, advances)]
    reading = Reading(intake.untested, intake.quarantined, intake.warnings + warnings, remarks)
    return Decided(settings, decisions, reading)


def remarks_on(intake: Intake, config: Config) -> Iterator[str]:
    yield from intake.remarks
    if intake.follows_batch_column(config) and "completed_at" in intake.columns:
        yield "The batch column sets the batches. For a nightly run's, add --set batch=day."


def _on_procedure(intake: Intake, settings: Settings, advances: list[Advance]) -> Iterator[str]:
    taken = fdrcore.lookup(settings.procedure).conflict_keywords
    for column in sorted(intake.columns.intersection(("lags", "decision_times")) - set(taken)):
        yield f"{settings.procedure} takes no account of the {column} column."
    decisions = [decision for one in advances for decision in one.decisions]
    if untested := sum(decision.threshold < 0 for decision in decisions):
        yield f"No p-value could pass in {counted(untested, 'row')}, as no budget was left."
    if len(decisions) < (reserve := settings.params.get("reserve", 0)):
        yield (
            f"{settings.procedure} spreads its first budget over {reserve:g} tests, to keep some "
            "for later ones. For a family that will stay smaller, set a lower `reserve`."
        )

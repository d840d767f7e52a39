"""Each trace of an experiment in the ledger, for an auditor."""

import json
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from datetime import UTC, datetime
from itertools import starmap
from typing import Any

from fdrflow.config.keys import Config
from fdrflow.config.settings import overdue_after, settings_for, settings_in_force
from fdrflow.deciding.hypotheses import window_of
from fdrflow.model import sentences
from fdrflow.model.errors import FamilyError
from fdrflow.model.fields import CONVERSIONS, MEANS, USERS, VARIANCES
from fdrflow.model.reasons import Code, Reason, joined
from fdrflow.model.records import (
    Copy,
    CopyStatus,
    Epoch,
    Experiment,
    Named,
    Quarantined,
    Registration,
    Result,
    SourceResult,
    Standing,
    field_names,
)
from fdrflow.model.registration import awaiting_text, covers, registered_text
from fdrflow.model.standing import Assessment, Stage
from fdrflow.model.wording import hypothesis_name, moment, printable, row_name
from fdrflow.reports.grounds import Paragraphs, Sizes, grounds, measured, origin, question
from fdrstore.ledger import evidence, families
from fdrstore.ledger.database import Connection

_HEADLINES = {
    "ship": "Ship: a discovery, in the good direction.",
    "roll_back": "Roll back: a discovery, in the bad direction.",
    "review": "Review: a discovery, but {caution}.",
    "inconclusive": "Inconclusive: not a discovery.",
}


@dataclass(frozen=True)
class Account:
    """One row's story: a title, a headline, and labelled paragraphs."""

    title: str
    headline: str
    paragraphs: list[tuple[str, str]]


def as_text(accounts: list[Account], width: int | None = None) -> str:
    """Lay the accounts out. With no `width`, each paragraph is one line."""

    def paragraph(label: str, text: str) -> str:
        opening, text = f"  {label:<10} ", printable(text)
        if width is None:
            return opening + text
        return textwrap.fill(
            text,
            width,
            initial_indent=opening,
            subsequent_indent=" " * len(opening),
            break_on_hyphens=False,
        )

    return "\n\n".join(
        "\n".join(
            [printable(one.title), printable(one.headline), "", *starmap(paragraph, one.paragraphs)]
        ).rstrip("\n")
        for one in accounts
    )


def trail(
    config: Config,
    connection: Connection,
    whole: Experiment,
    assessed: list[Assessment],
    family: str | None,
) -> list[Account]:
    doubted = {one.decision_id: why for found in assessed for one, why in found.doubted}
    traces = _in_order(whole, family)
    held_up = {
        (one.family, one.experiment_id): "Its experiment waits, for the reason above."
        for one in (found.standing for found in assessed)
        if one.verdict == Stage.WAITING and one.reason_code != Code.UNDECIDED
    }
    epochs = families.all_epochs(connection)
    accounts = [
        *_decided(connection, traces, epochs, doubted),
        *_taken_back(traces),
        *_undecided(config, traces, {epoch.family: epoch for epoch in epochs}, held_up),
    ]
    for look in traces.looks if not (traces.decisions or traces.copies) else ():
        headline = f"Look {look.number:,}, of {moment(look.completed_at)}."
        accounts.append(Account(_title(look), headline, list(_read(look))))
    for entry in traces.quarantine:
        if entry.resolved_at is None or not accounts:
            accounts.append(_quarantined(entry))
    names = {one.standing.experiment_id for one in assessed}
    given = [r for r in evidence.results_named(connection, names) if family in (None, r.family)]
    if given:
        in_order = sorted(given, key=lambda one: (one.variant, one.metric, one.seen_at))
        paragraphs = [("Row", _as_given(one)) for one in in_order]
        accounts.append(Account("The evidence", "As its sources gave it.", paragraphs))
    return accounts


def _as_given(one: SourceResult) -> str:
    names = (*USERS, *CONVERSIONS, *MEANS, *VARIANCES, "effect", "std_error", "p_value")
    figures = ", ".join(f"{n} {x:.12g}" for n in names if (x := getattr(one, n)) is not None)
    digest = f", SHA-256 {one.file_hash}" if one.file_hash else ""
    return (
        f"{hypothesis_name(None, one.variant, one.metric)}: {figures}. From {one.source} "
        f"{one.position}{digest}, read on {moment(one.seen_at)} by run {one.run_id}."
    )


def _in_order(experiment: Experiment, family: str | None) -> Experiment:
    def rows(part: str) -> list[Any]:
        theirs = (row for row in getattr(experiment, part) if family in (None, row.family))
        if part == "actions":
            return list(theirs)
        return sorted(theirs, key=lambda row: (row.family, row.variant, row.metric, row.position))

    found = Experiment(*map(rows, field_names(Experiment)))
    found.retractions.sort(key=lambda one: one.retracted_at)
    found.revisions = sorted((r for r in found.revisions if r.announced), key=lambda r: r.seen_at)
    return found


def _decided(
    connection: Connection,
    traces: Experiment,
    epochs: list[Epoch],
    doubted: Mapping[str, tuple[Reason, ...]],
) -> Iterator[Account]:
    sizes, numbered = Sizes(connection, epochs), {(one.family, one.epoch): one for one in epochs}
    for decision in sorted(traces.decisions, key=lambda one: (one.family, question(one))):
        epoch = numbered[decision.family, decision.epoch]
        caution = sentences.why_review(decision) if decision.verdict == "review" else ""
        headline = _HEADLINES[decision.verdict].format(caution=caution)
        if decision.claims:
            headline = f"Decided as {decision.verdict.replace('_', ' ')}, as one hypothesis."
        paragraphs = [
            *grounds(connection, decision, epoch, traces.revisions, sizes),
            *(
                ("Registered", registered_text(one))
                for one in traces.registrations
                if one.decision_id == decision.decision_id
            ),
            *(
                ("Earlier", sentences.retraction_text(one))
                for one in traces.retractions
                if one.decision_id == decision.decision_id
            ),
            ("Settings", _settings_text(epoch)),
            *origin(decision, decision.run_id),
        ]
        title = _title(decision, question(decision))
        if against := doubted.get(decision.decision_id):
            headline += f" But reconsider it: {joined(against)}."
        yield Account(title, headline, paragraphs)


def _settings_text(epoch: Epoch) -> str:
    frozen = dict(epoch.settings or {})
    keys = frozen.pop("params") | frozen
    return ", ".join(f"{key} = {json.dumps(value)}" for key, value in sorted(keys.items())) + "."


def _taken_back(traces: Experiment) -> Iterator[Account]:
    """Tell of the retractions that no new decision has followed."""
    decided = {one.decision_id for one in traces.decisions}
    for key, last in {one.decision_id: one for one in traces.retractions}.items():
        if key not in decided:
            theirs = (one for one in traces.retractions if one.decision_id == key)
            paragraphs = [
                *(("Earlier", sentences.retraction_text(one)) for one in theirs),
                ("Next", "A run decides it afresh, unless its row has gone from the source."),
            ]
            yield Account(_title(last, question(last)), "Taken back: no verdict.", paragraphs)


def _undecided(
    config: Config,
    traces: Experiment,
    current: dict[str, Epoch],
    held_up: Mapping[tuple[str, str], str],
) -> Iterator[Account]:
    def answers(copy: Copy, one: Registration) -> bool:
        settings = settings_in_force(config, one.family, current.get(one.family))
        return copy.status == CopyStatus.WAITING and bool(settings and covers(one, copy, settings))

    registered = [one for one in traces.registrations if one.decision_id is None]
    for one in registered:
        if not any(answers(copy, one) for copy in traces.copies):
            headline = "Withdrawn." if one.withdrawn_at else "Registered: no result yet."
            due = awaiting_text(one, overdue_after(config, one.family), datetime.now(UTC))
            paragraphs = [("Registered", registered_text(one)), ("Next", due)]
            yield Account(_title(one), headline, paragraphs)
    for copy in traces.copies:
        if copy.status == CopyStatus.WAITING:
            paragraphs = [
                (
                    "Why",
                    held_up.get((copy.family, copy.experiment_id))
                    or _why_waiting(config, copy, current.get(copy.family)),
                ),
                *(("Registered", registered_text(one)) for one in registered if answers(copy, one)),
                *_read(copy),
            ]
            yield Account(_title(copy), "Waiting.", paragraphs)
        elif copy.status == CopyStatus.CONTEXT:
            headline = f"Context: a {copy.role} metric, which spends no budget."
            yield Account(_title(copy), headline, list(_read(copy)))


def _title(row: Named, asked: str = "") -> str:
    return owned(row_name(row), row) + asked


def owned(name: str, row: Named | Standing) -> str:
    team = f", team {row.team}" if row.team else ""
    return f"{name} (family {row.family}{team})"


def _why_waiting(config: Config, copy: Copy, epoch: Epoch | None) -> str:
    try:
        settings = settings_for(config, copy.family, epoch.settings if epoch else None)
    except FamilyError as error:
        return f"Its family cannot be decided: {error}"
    closes = copy.completed_at
    if settings.batch != "run":
        closes = window_of(closes, settings, epoch.decided_through if epoch else None)[1]
    whole = " It waits for its experiment's latest row, too." if settings.combined else ""
    if closes <= datetime.now(UTC):
        return f"Its window closed on {moment(closes)}, so the next run will decide it.{whole}"
    return f"Its window closes on {moment(closes)}; the first run after that decides it.{whole}"


def _read(copy: Result) -> Paragraphs:
    yield "Result", f"p = {copy.p_value:.3g}. {measured(copy)}"
    yield from origin(copy)


def _quarantined(entry: Quarantined) -> Account:
    paragraphs = [
        ("Why", entry.reason),
        ("Source", f"{entry.source} {entry.position}: {entry.raw}"),
    ]
    if entry.resolved_at:
        headline = f"Was quarantined, and {entry.resolution} on {moment(entry.resolved_at)}."
        return Account(_title(entry), headline, paragraphs)
    advice = ("Next", "Correct the row at its source, and the next run will take it up.")
    return Account(_title(entry), "Quarantined: not tested.", [*paragraphs, advice])

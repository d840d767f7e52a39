"""Finding each trace of an experiment in the ledger, and telling its story."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import starmap

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.config.settings import overdue_after, settings_for, settings_in_force
from fdrflow.deciding.hypotheses import window_of
from fdrflow.model import reasons
from fdrflow.model.errors import FamilyError, UsageError
from fdrflow.model.metrics import is_better
from fdrflow.model.names import experiment_key, name_key
from fdrflow.model.records import (
    Copy,
    CopyStatus,
    Decision,
    Epoch,
    Named,
    Quarantined,
    Registration,
)
from fdrflow.model.registration import awaiting_text, covers, registered_text
from fdrflow.model.second_thoughts import pointing, pointing_ids
from fdrflow.model.verdicts import guards, is_harmed, is_worse, same_variant
from fdrflow.model.wording import moment, printable, quoted, row_name, storable
from fdrflow.read.cells import parse_name
from fdrflow.reports.grounds import Paragraphs, Sizes, grounds, measured, origin, question
from fdrstore.ledger import families, history, notices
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


def explain(config: Config, experiment_id: str, family: str | None = None) -> list[Account]:
    wanted = parse_name(storable(experiment_id))
    with open_ledger(config).read() as connection:
        if accounts := _accounts(config, connection, wanted, family and name_key(family)):
            return accounts
        similar = [] if family else history.ids_containing(connection, wanted, 5)
    place = f"the family {quoted(family)}" if family else "the ledger"
    hint = (
        f"Did you mean {' or '.join(map(quoted, similar))}?"
        if similar
        else "One with no completion time is still running, and is not recorded yet."
    )
    raise UsageError(f"{place} has no experiment {quoted(wanted)}. {hint}")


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
        )
        for one in accounts
    )


def _accounts(
    config: Config, connection: Connection, experiment_id: str, family: str | None
) -> list[Account]:
    traces = history.traces_of(connection, experiment_key(experiment_id), family)
    epochs = families.all_epochs(connection)
    accounts = [
        *_decided(config, connection, traces, epochs),
        *_taken_back(traces),
        *_undecided(config, traces, {epoch.family: epoch for epoch in epochs}),
    ]
    for entry in traces.quarantine:
        if entry.resolved_at is None or not accounts:
            accounts.append(_quarantined(entry))
    return accounts


def _decided(
    config: Config, connection: Connection, traces: history.Traces, epochs: list[Epoch]
) -> Iterator[Account]:
    sizes, numbered = Sizes(connection, epochs), {(one.family, one.epoch): one for one in epochs}
    for decision in sorted(traces.decisions, key=lambda one: (one.family, question(one))):
        epoch = numbered[decision.family, decision.epoch]
        caution = reasons.why_review(decision) if decision.verdict == "review" else ""
        headline = _HEADLINES[decision.verdict].format(caution=caution)
        paragraphs = [
            *_pointing(config, connection, decision),
            *grounds(connection, decision, epoch, traces.revisions, sizes),
            *(
                ("Registered", registered_text(one))
                for one in traces.registrations
                if one.decision_id == decision.decision_id
            ),
            *(
                ("Earlier", reasons.retraction_text(one))
                for one in traces.retractions
                if one.decision_id == decision.decision_id
            ),
            *origin(decision, decision.run_id),
        ]
        title = _title(decision, question(decision))
        yield Account(title, headline + _second_thoughts(decision, traces), paragraphs)


def _taken_back(traces: history.Traces) -> Iterator[Account]:
    """Tell of the retractions that no new decision has followed."""
    decided = {one.decision_id for one in traces.decisions}
    for key, last in {one.decision_id: one for one in traces.retractions}.items():
        if key not in decided:
            theirs = (one for one in traces.retractions if one.decision_id == key)
            paragraphs = [
                *(("Earlier", reasons.retraction_text(one)) for one in theirs),
                ("Next", "A run decides it afresh, unless its row has gone from the source."),
            ]
            yield Account(_title(last, question(last)), "Taken back: no verdict.", paragraphs)


def _undecided(
    config: Config, traces: history.Traces, current: dict[str, Epoch]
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
                ("Why", _why_waiting(config, copy, current.get(copy.family))),
                *(("Registered", registered_text(one)) for one in registered if answers(copy, one)),
                *_read(copy),
            ]
            yield Account(_title(copy), "Waiting.", paragraphs)
        elif copy.status == CopyStatus.CONTEXT:
            headline = f"Context: a {copy.role} metric, which spends no budget."
            yield Account(_title(copy), headline, list(_read(copy)))


def _second_thoughts(decision: Decision, traces: history.Traces) -> str:
    if decision.verdict not in ("ship", "roll_back"):
        return ""
    for row in traces.revisions:
        same = (row.decision_id, row.variant, row.metric) == (
            decision.decision_id,
            decision.variant,
            decision.metric,
        )
        if same and is_better(row) not in (None, is_better(decision)):
            what = "rerun" if row.rerun else "revised result"
            return f" But review it: its {what} points the other way."
    if decision.verdict == "roll_back":
        return ""
    primary = [*traces.decisions, *(copy for copy in traces.copies if copy.role == "primary")]
    variants = {name_key(row.variant) for row in primary if row.family == decision.family}
    for copy in traces.copies:
        current = copy.role == "guardrail" and copy.status != CopyStatus.SPARE
        if current and guards(copy, decision, variants) and is_harmed(copy, decision.alpha):
            return f" But review it: the guardrail {copy.metric} has since proved worse."
    for other in traces.decisions:
        if other.discovery and is_worse(other, other.alpha) and same_variant(other, decision):
            return f" But review it: its metric {other.metric} has since proved worse."
    return ""


def _pointing(config: Config, connection: Connection, decision: Decision) -> Paragraphs:
    """Say which way a discovery points, if its metric's direction has been stated since."""
    higher = config.metric_setting(decision.metric, "higher_is_better")
    if higher is not None and not decision.direction_stated:
        found = pointing(decision, replace(decision, higher_is_better=higher))
    else:
        found = max(
            notices.by_id(connection, pointing_ids(decision)),
            key=lambda one: one.seen_at,
            default=None,
        )
    if found:
        yield "Direction", found.text


def _title(row: Named, asked: str = "") -> str:
    team = f", team {row.team}" if row.team else ""
    name = row_name(row)
    return f"{name} (family {row.family}{team}){asked}"


def _why_waiting(config: Config, copy: Copy, epoch: Epoch | None) -> str:
    try:
        settings = settings_for(config, copy.family, epoch.settings if epoch else None)
    except FamilyError as error:
        return f"Its family cannot be decided: {error}"
    closes = copy.completed_at
    if settings.batch != "run":
        closes = window_of(closes, settings, epoch.decided_through if epoch else None)[1]
    whole = " It waits for its experiment's latest row, too." if settings.combine != "none" else ""
    if closes <= datetime.now(UTC):
        return f"Its window closed on {moment(closes)}, so the next run will decide it.{whole}"
    return f"Its window closes on {moment(closes)}; the first run after that decides it.{whole}"


def _read(copy: Copy) -> Paragraphs:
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

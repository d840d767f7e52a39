"""All that the ledger can say about one experiment."""

import textwrap
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import starmap
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from fdrflow.config.databases import open_ledger
from fdrflow.config.model import Config
from fdrflow.config.settings import settings_for
from fdrflow.domain import reasons
from fdrflow.domain.directions import is_better
from fdrflow.domain.errors import FamilyError, UsageError
from fdrflow.domain.escaping import printable, storable
from fdrflow.domain.hypotheses import Direction, combined_id, experiment_key, name_key
from fdrflow.domain.second_thoughts import pointing, pointing_ids
from fdrflow.domain.settings import Settings
from fdrflow.domain.standing import guarantee_text
from fdrflow.domain.verdicts import guards, is_harmed, is_worse, same_variant
from fdrflow.domain.windows import window_of
from fdrflow.domain.wording import counted, hypothesis_name, moment, quoted, row_name
from fdrflow.reading.cells import parse_name
from fdrflow.services.explain_effect import Sizes, measured
from fdrflow.services.threshold import budget_name, what_set_it
from fdrstore.ledger import families, history, notices
from fdrstore.records import (
    Batch,
    Copy,
    Decision,
    Epoch,
    Member,
    Named,
    Quarantined,
    Revision,
    Standing,
)

_HEADLINES = {
    "ship": "Ship: a discovery, in the good direction.",
    "roll_back": "Roll back: a discovery, in the bad direction.",
    "review": "Review: a discovery, but {caution}.",
    "inconclusive": "Inconclusive: not a discovery.",
}
_Paragraphs = Iterator[tuple[str, str]]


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
    config: Config, connection: sa.Connection, experiment_id: str, family: str | None
) -> list[Account]:
    traces = history.traces_of(connection, experiment_key(experiment_id), family)
    epochs = {(epoch.family, epoch.epoch): epoch for epoch in families.all_epochs(connection)}
    current = {name: epoch for (name, _), epoch in epochs.items()}
    sizes = Sizes(connection, list(epochs.values()))
    accounts = []
    for decision in sorted(traces.decisions, key=lambda one: (one.family, _side(one))):
        epoch = epochs[decision.family, decision.epoch]
        caution = reasons.why_review(decision) if decision.verdict == "review" else ""
        headline = _HEADLINES[decision.verdict].format(caution=caution)
        headline += _second_thoughts(decision, traces)
        paragraphs = [
            *_pointing(config, connection, decision),
            *_decided(connection, decision, epoch, traces.revisions, sizes),
        ]
        accounts.append(Account(_title(decision, _side(decision)), headline, paragraphs))
    for copy in traces.copies:
        if copy.status == Standing.WAITING:
            why = _why_waiting(config, copy, current.get(copy.family))
            accounts.append(Account(_title(copy), "Waiting.", [("Why", why), *_read(copy)]))
        elif copy.status == Standing.CONTEXT:
            headline = f"Context: a {copy.role} metric, which spends no budget."
            accounts.append(Account(_title(copy), headline, list(_read(copy))))
    for entry in traces.quarantine:
        if entry.resolved_at is None or not accounts:
            accounts.append(_quarantined(entry))
    return accounts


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
        current = copy.role == "guardrail" and copy.status != Standing.SPARE
        if current and guards(copy, decision, variants) and is_harmed(copy, decision.alpha):
            return f" But review it: the guardrail {copy.metric} has since proved worse."
    for other in traces.decisions:
        if other.discovery and is_worse(other, other.alpha) and same_variant(other, decision):
            return f" But review it: its metric {other.metric} has since proved worse."
    return ""


def _pointing(config: Config, connection: sa.Connection, decision: Decision) -> _Paragraphs:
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


def _side(decision: Decision) -> str:
    """Tell apart the two decisions that a combined experiment has under separate directions."""
    both = decision.direction and decision.members > 1
    return f": is any row {decision.direction}?" if both else ""


def _title(row: Named, question: str = "") -> str:
    team = f", team {row.team}" if row.team else ""
    name = row_name(row)
    return f"{name} (family {row.family}{team}){question}"


def _decided(
    connection: sa.Connection,
    decision: Decision,
    epoch: Epoch,
    revisions: list[Revision],
    sizes: Sizes,
) -> _Paragraphs:
    settings = Settings(**epoch.settings or {})
    batches = history.batches_in_order(connection, decision.family, decision.epoch)
    yield "Result", f"{reasons.comparison(decision)}. {measured(decision)}"
    yield from sizes.of(decision)
    if decision.test:
        yield "Test", f"fdrflow worked the p-value out, by {decision.test}."
    if decision.e_value is not None:
        yield "E-value", f"{decision.e_value:.4g}. The p-value shown is 1/e, capped at 1."
    if reasons.is_near_miss(decision):
        alone = f"On its own this would pass at {decision.alpha:g}."
        yield "Why not", f"{alone} {reasons.WHY_NOT_A_WIN}"
    elif not decision.discovery:
        yield (
            "Meaning",
            "The evidence is too weak to act on. That does not show there is no effect.",
        )
    whole = combined_id(decision.family, decision.experiment_id)
    if members := history.members_of(connection, [whole] if decision.members else []).get(whole):
        yield "Combined", _combined(members, decision, settings.combine)
    if decision.direction:
        yield "Budget", _budget(decision)
    yield "Threshold", " ".join(what_set_it(connection, decision, settings, batches))
    yield "Batch", _batch(decision, settings, batches[decision.batch - 1], epoch)
    yield (
        "Guarantee",
        f"{guarantee_text(settings.procedure, decision.alpha, settings.directions)} The guarantee "
        "covers the family's discoveries together, not any one of them.",
    )
    for revision in revisions:
        if revision.decision_id == decision.decision_id:
            name = row_name(revision)
            yield (
                "Revision",
                f"{name}: {reasons.revision_text(revision)} ({revision.source} "
                f"{revision.position}, {moment(revision.seen_at)}). A hypothesis is tested "
                "once, so the decision stands.",
            )
    yield "Source", f"{decision.source} {decision.position}"


def _budget(decision: Decision) -> str:
    if _side(decision):
        why = "The experiment is tested once in each direction, on its rows' one-sided p-values."
    elif is_better(decision) is None:
        why = "A result with no sign goes with the improvements."
    else:
        other = Direction.BETTER if decision.direction == Direction.WORSE else Direction.WORSE
        why = f"That leaves {budget_name(other)} as it was."
    return f"It drew on {budget_name(decision.direction)}. {why}"


def _combined(members: list[Member], decision: Decision, combine: str) -> str:
    def rank(row: Member) -> tuple[bool, float, str, str]:
        other = (row.variant, row.metric) != (decision.variant, decision.metric)
        return other, row.p_value, row.variant, row.metric

    ranked = sorted(members, key=rank)
    listed = "; ".join(
        f"{hypothesis_name(None, row.variant, row.metric)}, p = {row.p_value:.3g}"
        + ("" if row.effect is None else f", effect {row.effect:+.3g}")
        for row in ranked
    )
    return (
        f"{combine.capitalize()}'s rule made one p-value of {counted(len(members), 'row')}, "
        f"of which the first drove it: {listed}."
        + (" A quarantined row counts as p = 1." if any(row.quarantined for row in members) else "")
    )


def _batch(decision: Decision, settings: Settings, batch: Batch, epoch: Epoch) -> str:
    day = decision.window_start.astimezone(ZoneInfo(settings.timezone)).date()
    window = {"day": f"the day {day} ({settings.timezone})", "week": f"the week from {day}"}
    text = (
        f"Batch {decision.batch:,}, {window.get(settings.batch, 'all that one run found')}: "
        f"{counted(batch.tests, 'result')}, "
        f"{counted(batch.discoveries, 'discovery', 'discoveries')}. This was test "
        f"{decision.sequence:,}, decided on {moment(decision.decided_at)}."
    )
    if decision.late:
        text += f" It completed on {moment(decision.completed_at)} but arrived late."
    if epoch.reason:
        text += f" Epoch {epoch.epoch} began with a restart: {epoch.reason}"
    return text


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


def _read(copy: Copy) -> _Paragraphs:
    yield "Result", f"p = {copy.p_value:.3g}. {measured(copy)}"
    yield "Source", f"{copy.source} {copy.position}"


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

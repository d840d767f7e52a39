"""The paragraphs that account for one decision: its result, its size and its threshold."""

from collections.abc import Iterator, Sequence
from zoneinfo import ZoneInfo

from fdrflow.deciding.budget import guarantee_text
from fdrflow.model import sentences
from fdrflow.model.metrics import is_better
from fdrflow.model.names import Direction, combined_id
from fdrflow.model.records import Batch, Decision, Epoch, Member, Result, Revision
from fdrflow.model.registration import UNREPORTED
from fdrflow.model.settings import Settings
from fdrflow.model.wording import counted, hypothesis_name, moment, row_name
from fdrflow.reports.luck import MetricHistory, stored_histories
from fdrflow.reports.threshold import budget_name, what_set_it
from fdrstore.ledger import history
from fdrstore.ledger.database import Connection

Paragraphs = Iterator[tuple[str, str]]


class Sizes:
    """Fits each metric's prior once, however many of an experiment's arms ask for it."""

    def __init__(self, connection: Connection, epochs: Sequence[Epoch]) -> None:
        self._connection, self._epochs = connection, epochs
        self._histories: dict[tuple[str, str], MetricHistory] = {}

    def of(self, decision: Decision) -> Iterator[tuple[str, str]]:
        if interval := sentences.interval_text(decision).strip(" ()"):
            spans_zero = (decision.effect_low or -1) < 0 < (decision.effect_high or 1)
            zero = "includes" if not decision.discovery and spans_zero else "leaves out"
            yield (
                "Interval",
                f"{interval.capitalize()}: the effects that this result does not rule out at its "
                f"threshold. That {zero} 0.",
            )
        if decision.effect is not None and decision.role == "primary":
            yield "Adjusted", self._adjusted(decision)

    def _adjusted(self, decision: Decision) -> str:
        history = self._history(decision.family, decision.metric)
        name = decision.experiment_id, decision.variant
        place = next(
            place
            for place, row in enumerate(history.rows)
            if (row.experiment_id, row.variant) == name and row.epoch == decision.epoch
        )
        if obstacle := history.obstacle([place]):
            return f"No estimate ({obstacle})."
        return (
            f"About {history.adjusted(place):+.3g} once luck is allowed for, judging by the "
            f"family's {counted(len(history.rows), 'result')} on this metric. It is an estimate "
            "that moves as results come in, and no part of the decision."
        )

    def _history(self, family: str, metric: str) -> MetricHistory:
        if (family, metric) not in self._histories:
            epochs = [epoch for epoch in self._epochs if epoch.family == family]
            found = stored_histories(self._connection, epochs, metric)
            self._histories[family, metric] = found[metric]
        return self._histories[family, metric]


def question(decision: Decision) -> str:
    """Tell apart the two decisions that a combined experiment has under separate directions."""
    both = decision.direction and decision.members > 1
    return f": is any row {decision.direction}?" if both else ""


def grounds(
    connection: Connection,
    decision: Decision,
    epoch: Epoch,
    revisions: list[Revision],
    sizes: Sizes,
) -> Paragraphs:
    settings = Settings(**epoch.settings or {})
    batches = history.batches_in_order(connection, [decision.family], decision.epoch)
    if decision.source == UNREPORTED:
        yield "Result", f"{sentences.NEVER_REPORTED.capitalize()}. A result now is a revision."
    else:
        yield "Result", f"{sentences.comparison(decision)}. {measured(decision)}"
    yield from sizes.of(decision)
    if decision.test:
        yield "Test", f"fdrflow worked the p-value out, by {decision.test}."
    if decision.e_value is not None:
        yield "E-value", f"{decision.e_value:.4g}. The p-value shown is 1/e, capped at 1."
    if sentences.is_near_miss(decision):
        alone = f"On its own this would pass at {decision.alpha:g}."
        yield "Why not", f"{alone} {sentences.WHY_NOT_A_WIN}"
    elif not decision.is_conclusive and decision.source != UNREPORTED:
        yield (
            "Meaning",
            "The evidence is too weak to act on. That does not show there is no effect.",
        )
    whole = combined_id(decision.family, decision.experiment_id)
    if members := history.members_of(connection, [whole] if decision.members else []).get(whole):
        yield (
            _claims(members, decision)
            if decision.claims
            else _combined(members, decision, settings.combine)
        )
    if decision.direction:
        yield "Budget", _budget(decision)
    yield "Threshold", " ".join(what_set_it(connection, decision, settings, batches))
    yield "Batch", _batch(decision, settings, batches[decision.batch - 1], epoch)
    promise = guarantee_text(settings.procedure, decision.alpha, settings.directions, settings.unit)
    yield (
        "Guarantee",
        f"{promise} The guarantee covers the family's discoveries together, not any one of them.",
    )
    for revision in revisions:
        if revision.decision_id == decision.decision_id:
            name = row_name(revision)
            yield (
                "Revision",
                f"{name}: {sentences.revision_text(revision)} ({revision.source} "
                f"{revision.position}, {moment(revision.seen_at)}). A hypothesis is tested "
                "once, so the decision stands.",
            )


def origin(row: Result, decided_by: str | None = None) -> Paragraphs:
    """Say where a row was read, and name the run that `undo` would take."""
    if row.source == UNREPORTED:
        yield "Run", f"Decided by run {decided_by}."
        return
    yield "Source", f"{row.source} {row.position}"
    runs = {None: "Read", row.read_by: "Read and decided"}.get(
        decided_by, f"Decided by run {decided_by}, and read"
    )
    yield (
        "Run",
        f"{runs} by run {row.read_by}. If that read wrong data, see what taking it back would "
        f"change: `fdrflow undo {row.read_by} --dry-run --reason …`",
    )


def _budget(decision: Decision) -> str:
    if question(decision):
        why = "The experiment is tested once in each direction, on its rows' one-sided p-values."
    elif is_better(decision) is None:
        why = "A result with no sign goes with the improvements."
    else:
        other = Direction.BETTER if decision.direction == Direction.WORSE else Direction.WORSE
        why = f"That leaves {budget_name(other)} as it was."
    return f"It drew on {budget_name(decision.direction)}. {why}"


def _claims(members: list[Member], decision: Decision) -> tuple[str, str]:
    claims = sorted((one for one in members if one.role == "primary"), key=lambda one: one.p_value)
    listed = "; ".join(
        f"{hypothesis_name(None, one.variant, one.metric)}, {sentences.change(one)} at "
        f"p = {one.p_value:.3g}{', not clear' * bool(one.cautions)}"
        for one in claims
    )
    times = f"{decision.claims:,} times " * (decision.claims > 1)
    if shares := [one.share for one in claims if one.share is not None]:
        listed += (
            f". It was watched as it ran, and {max(shares):.0%} of its plan had passed, so each "
            "p-value is first raised to allow for that"
        )
    return "Claims", (
        f"{listed}. The experiment's p-value is {times}the smallest one-sided p-value among its "
        "clear arms, or 1 if none is clear."
    )


def _combined(members: list[Member], decision: Decision, combine: str) -> tuple[str, str]:
    def rank(row: Member) -> tuple[bool, float, str, str]:
        other = (row.variant, row.metric) != (decision.variant, decision.metric)
        return other, row.p_value, row.variant, row.metric

    way = " in this direction" if question(decision) else ""
    ranked = sorted(members, key=rank)
    listed = "; ".join(
        f"{hypothesis_name(None, row.variant, row.metric)}, p = {row.p_value:.3g}"
        + ("" if row.effect is None else f", effect {row.effect:+.3g}")
        for row in ranked
    )
    return "Combined", (
        f"{combine.capitalize()}'s rule made one p-value of {counted(len(members), 'row')}, "
        f"of which the first has the strongest evidence{way}: {listed}."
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


def measured(row: Result) -> str:
    if row.effect is None:
        return "No effect was given."
    direction = {True: ", the good direction", False: ", the bad direction", None: ""}[
        None if row.doubt else is_better(row)
    ]
    return f"The effect is {row.effect:+.3g}{direction}."

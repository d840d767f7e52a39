"""What `explain --verbose` adds for an auditor: the test, the budget and each row's origin."""

import json
from collections.abc import Iterator
from functools import cache

import fdrcore
from fdrflow.config.keys import Config
from fdrflow.deciding.guarantee import guarantee_text
from fdrflow.deciding.history import histories
from fdrflow.model.experiment import Experiment
from fdrflow.model.fields import CONVERSIONS, MEANS, USERS, VARIANCES
from fdrflow.model.metrics import is_better
from fdrflow.model.names import name_key
from fdrflow.model.records import NO_HARM, Batch, Decision, Epoch, Standing
from fdrflow.model.rules import Settings
from fdrflow.model.sentences import is_near_miss, lift, revision_text
from fdrflow.model.thresholds import threshold_told
from fdrflow.model.wording import counted, distinct, hypothesis_name, moment
from fdrstore.ledger import facts, families, standings, turns
from fdrstore.ledger.database import Connection

Paragraph = tuple[str, str]
"""A label and its text."""

_FIGURES = (*USERS, *CONVERSIONS, *MEANS, *VARIANCES, "effect", "std_error", "p_value")


def details(
    connection: Connection, config: Config, experiment: Experiment, standing: Standing
) -> Iterator[Paragraph]:
    """Yield each paragraph. Every p-value and threshold is of the kind that its platform shows."""
    decision, entry, plan = experiment.decision, experiment.entry, experiment.design.plan
    epochs = {e.epoch: e for e in families.all_epochs(connection, [experiment.family])}
    if plan:
        longest = plan.checkpoints[-1]
        more = f", and may run for up to {longest}" if longest > plan.days else ""
        yield "Plan", f"It was planned for {plan.days:g} days, to {moment(plan.end)}{more}."
    if entry and entry.registered_at:
        told = threshold_told(entry, epochs.get(entry.epoch or 0))
        withdrawn = (
            f" It was withdrawn on {moment(entry.withdrawn_at)}." if entry.withdrawn_at else ""
        )
        yield "Registered", f"On {moment(entry.registered_at)}: {told}.{withdrawn}"
    if decision:
        epoch = epochs[decision.epoch]
        settings = Settings(**epoch.settings) if epoch.settings else experiment.rules.settings
        yield from _test(experiment, decision, settings)
        yield from _adjusted(connection, config, standing)
        yield from _budget(connection, experiment, decision, epoch, settings)
        yield "Run", f"Decided by run {decision.run_id}, on {moment(decision.decided_at)}."
    elif standing.threshold and plan and experiment.looks and not experiment.aims_at_no_harm:
        claims = experiment.case(experiment.looks[-1]).count
        whole = experiment.rules.settings.for_one_comparison(standing.threshold, claims)
        later = [day for day in plan.checkpoints if day > (standing.day or 0)]
        needs = ", or ".join(f"{whole * plan.share(day):.2g} on day {day}" for day in later)
        yield "Threshold", f"It ships if p is at most {needs}. Other days ask for much less."
    yield from _rows(connection, experiment)


def _test(experiment: Experiment, decision: Decision, settings: Settings) -> Iterator[Paragraph]:
    if decision.given_p is None:
        yield "Result", "None was reported, so it counts as a miss. A result now is a revision."
        return
    if decision.aim == NO_HARM:
        yield "Result", f"It was tested against its margins at {decision.alpha:g}, on no budget."
        return
    look = next((look for look in experiment.looks if look.at == decision.completed_at), None)
    rows = {(row.variant, row.metric): row for row in (look.rows if look else ())}
    row = rows.get((decision.variant, decision.metric))
    share = look.share if look and not (row and row.is_sequential) else 1.0
    threshold = decision.threshold * share / max(decision.claims, 1)
    if decision.claims and not (row and row.sides):
        threshold = settings.for_one_comparison(threshold)
    p_value, limit = distinct(decision.given_p, threshold)
    text = f"p {'<' if decision.p_is_bound else '='} {p_value}"
    if decision.threshold < 0:
        text += ", and its family had no budget left."
    elif decision.claims and is_better(decision) is False:
        text += ", in the bad direction. Only a gain is tested against the budget."
    else:
        text += f", and it needed {limit} or less."
    if decision.claims > 1:
        text += f" That allows for its {decision.claims:,} comparisons."
    if look and share < 1:
        text += f" Day {look.day} had {100 * share:.2g}% of its threshold."
    yield "Result", text
    if row and row.test:
        yield "Test", f"fdrflow worked the p-value out, by {row.test}."
    if row and row.e_value is not None:
        yield "E-value", f"{row.e_value:.4g}. The p-value shown is 1/e, capped at 1."
    if decision.effect_low is not None and decision.effect_high is not None:
        span = f"{decision.effect_low:+.3g} to {decision.effect_high:+.3g}"
        yield "Interval", f"At its threshold, it rules out every effect but {span}."
    if is_near_miss(decision):
        alone = f"On its own this would pass at {decision.alpha:g}."
        yield "Why not", f"{alone} Among many experiments, some get that far by luck."
    elif not decision.is_conclusive:
        yield "Meaning", "The evidence is too weak to act on. There may still be an effect."


def _adjusted(connection: Connection, config: Config, standing: Standing) -> Iterator[Paragraph]:
    for family in histories(connection, config, [standing.family]):
        for found in family.launches_of(standing, standing.variant, is_advised=True):
            if found.history is None or name_key(found.result.metric) != name_key(standing.metric):
                continue
            if found.adjusted_lift is not None:
                yield (
                    "Adjusted",
                    f"About {lift(found.adjusted_lift, is_relative=found.is_relative)} once luck "
                    f"is allowed for, judging by the family's {len(found.history.rows):,} results "
                    "on this metric. That estimate is no part of the decision.",
                )
            elif found.lift is not None and (obstacle := found.history.obstacle([found.place])):
                yield "Adjusted", f"No estimate ({obstacle})."


def _budget(
    connection: Connection,
    experiment: Experiment,
    decision: Decision,
    epoch: Epoch,
    settings: Settings,
) -> Iterator[Paragraph]:
    batches = turns.batches_of(connection, decision.family, decision.epoch)
    if decision.aim != NO_HARM:
        earlier = [batch for batch in batches if batch.batch < decision.batch]
        tests = sum(batch.tests for batch in earlier)
        found = counted(sum(batch.discoveries for batch in earlier), "discovery", "discoveries")
        past = f"made {found} in {counted(tests, 'test')}" if tests else "tested nothing"
        text = f"Before this batch the family had {past}."
        if experiment.entry and experiment.entry.fixed:
            text = "It was fixed at its registration, before the result was known."
        if experiment.design.weight != 1:
            text += f" Its budget weight is {experiment.design.weight:g}."
        yield "Threshold", f"{text} {rule_text(settings.procedure)}"
    for batch in (batch for batch in batches if batch.batch == decision.batch):
        yield "Batch", _batch(decision, settings, batch, epoch)
    promise = guarantee_text(settings.procedure, decision.alpha)
    yield (
        "Guarantee",
        f"{promise} It covers the family's discoveries together, not any one.",
    )
    frozen = dict(epoch.settings or {})
    keys = frozen.pop("params", {}) | frozen
    keys.pop("cap", None)  # Nobody sets it: it follows from the others.
    yield "Settings", ", ".join(f"{key} = {json.dumps(keys[key])}" for key in sorted(keys)) + "."


def _batch(decision: Decision, settings: Settings, batch: Batch, epoch: Epoch) -> str:
    day = decision.window_start.astimezone(settings.zone).date()
    window = {"day": f"the day {day} ({settings.timezone})", "week": f"the week from {day}"}
    text = (
        f"Batch {decision.batch:,}, {window.get(settings.batch, 'all that one run found')}: "
        f"{counted(batch.tests, 'test')}, {counted(batch.discoveries, 'discovery', 'discoveries')}."
    )
    if decision.late:
        text += f" It completed on {moment(decision.completed_at)} but arrived late."
    if epoch.reason:
        text += f" Epoch {epoch.epoch} began with a restart: {epoch.reason}"
    return text


@cache
def rule_text(name: str) -> str:
    """Say what moves a procedure's threshold. It is asked itself, so the words cannot drift."""

    def threshold_after(p_value: float) -> float:
        procedure = fdrcore.create(name)
        for _ in range(3):
            procedure.test([1 / p_value if procedure.takes_e_values else p_value])
        return procedure.next_threshold()

    # The miss is one that no rule sets aside as too small or too large to count.
    if threshold_after(1e-12) > threshold_after(0.4):
        return f"Under {name}, discoveries loosen the threshold, and a run of misses tightens it."
    return f"Under {name}, the tests share one fixed budget, and a discovery earns nothing back."


def _rows(connection: Connection, experiment: Experiment) -> Iterator[Paragraph]:
    """Yield its revisions, its rows in quarantine, and all that its sources have said of it."""
    for revision in standings.revisions_of(connection, experiment.key):
        if (revision.family, revision.experiment_id) == (
            experiment.family,
            experiment.experiment_id,
        ):
            place = f"{revision.source} {revision.position}, {moment(revision.seen_at)}"
            yield "Revision", f"{revision_text(revision)} ({place}). It is not tested again."
    for row in experiment.current.unusable:
        yield "Quarantine", f"{row.source} {row.position}: {row.problem}"
    given = [row for row in experiment.current.facts if row.p_value is not None or row.is_daily]
    for row in given:
        values = ((name, getattr(row, name)) for name in _FIGURES)
        figures = ", ".join(f"{name} {value:.12g}" for name, value in values if value is not None)
        date = moment(row.completed_at) if row.completed_at else None
        name = hypothesis_name(row.variant, row.metric, date)
        yield (
            "Row",
            f"{name}: {figures}. From {row.source} {row.position}, read by run {row.run_id}.",
        )
    for reading in facts.readings(connection, {row.reading for row in given}):
        if reading.file_hash:
            yield (
                "File",
                f"{reading.source}, read on {moment(reading.seen_at)}: SHA-256 {reading.file_hash}",
            )
    if given:
        command = f"fdrflow undo {given[-1].run_id} --dry-run --reason …"
        yield (
            "Undo",
            f"To see what taking its latest row back would change: `{command}`",
        )

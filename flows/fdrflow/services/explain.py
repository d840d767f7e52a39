"""All that the ledger can say about one experiment."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import sqlalchemy as sa

from fdrflow.config.model import Config
from fdrflow.config.settings import Settings, settings_for
from fdrflow.domain import reasons
from fdrflow.domain.errors import FamilyError
from fdrflow.domain.hypotheses import experiment_key
from fdrflow.domain.standing import guarantee_text
from fdrflow.domain.verdicts import guards, is_better, is_harmed
from fdrflow.domain.windows import window_of
from fdrflow.domain.wording import counted, hypothesis_name, moment, row_name
from fdrflow.services.threshold import what_set_it
from fdrstore.bulk import Record
from fdrstore.ledger import families, history, intake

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


def accounts_of(
    config: Config, connection: sa.Connection, experiment_id: str, family: str | None
) -> list[Account]:
    found = history.traces_of(connection, experiment_key(experiment_id))
    traces = history.Traces(*([r for r in rows if family in (None, r["family"])] for rows in found))
    epochs = {(epoch["family"], epoch["epoch"]): epoch for epoch in families.all_epochs(connection)}
    current = {name: epoch for (name, _), epoch in epochs.items()}
    accounts = []
    for decision in traces.decisions:
        epoch = epochs[decision["family"], decision["epoch"]]
        caution = reasons.caution(decision) if decision["verdict"] == "review" else ""
        headline = _HEADLINES[decision["verdict"]].format(caution=caution)
        headline += _second_thoughts(decision, traces)
        paragraphs = list(_decided(connection, decision, epoch, traces.revisions))
        accounts.append(Account(_title(decision), headline, paragraphs))
    for copy in traces.copies:
        if copy["status"] == intake.WAITING:
            why = _why_waiting(config, copy, current.get(copy["family"], {}))
            accounts.append(Account(_title(copy), "Waiting.", [("Why", why), *_read(copy)]))
        elif copy["status"] == intake.CONTEXT:
            headline = f"Context: a {copy['role']} metric, which spends no budget."
            accounts.append(Account(_title(copy), headline, list(_read(copy))))
    for entry in traces.quarantine:
        if entry["resolved_at"] is None or not accounts:
            accounts.append(_quarantined(entry))
    return accounts


def _second_thoughts(decision: Record, traces: history.Traces) -> str:
    if decision["verdict"] not in ("ship", "roll_back"):
        return ""
    for row in traces.revisions:
        turned = is_better(row) not in (None, is_better(decision))
        if turned and all(
            row[key] == decision[key] for key in ("decision_id", "variant", "metric")
        ):
            return " But review it: its revised result points the other way."
    for row in traces.copies if decision["verdict"] == "ship" else ():
        current = row["role"] == "guardrail" and row["status"] != intake.SPARE
        if current and guards(row, decision) and is_harmed(row, decision["alpha"]):
            return f" But review it: the guardrail {row['metric']} has since proved worse."
    return ""


def _title(row: Record) -> str:
    team = f", team {row['team']}" if row["team"] else ""
    name = row_name(row)
    return f"{name} (family {row['family']}{team})"


def _decided(
    connection: sa.Connection, decision: Record, epoch: Record, revisions: list[Record]
) -> _Paragraphs:
    settings = Settings(**epoch["settings"])
    batches = history.batches_in_order(connection, decision["family"], decision["epoch"])
    yield "Result", f"{reasons.comparison(decision)}.{_effect(decision)}"
    if decision["e_value"] is not None:
        yield "E-value", f"{decision['e_value']:.4g}. The p-value shown is 1/e, capped at 1."
    if reasons.is_near_miss(decision):
        alone = f"On its own this would pass at {decision['alpha']:g}."
        yield "Why not", f"{alone} {reasons.WHY_NOT_A_WIN}"
    elif not decision["discovery"]:
        yield (
            "Meaning",
            "The evidence is too weak to act on. That does not show there is no effect.",
        )
    if members := history.members_of(connection, [decision["decision_id"]]).get(
        decision["decision_id"]
    ):
        yield "Combined", _combined(members, settings.combine)
    yield "Threshold", " ".join(what_set_it(connection, decision, settings, batches))
    yield "Batch", _batch(decision, settings, batches[decision["batch"] - 1], epoch)
    yield (
        "Guarantee",
        f"{guarantee_text(settings.procedure, decision['alpha'])} The guarantee covers the "
        "family's discoveries together, not any one of them.",
    )
    for revision in revisions:
        if revision["decision_id"] == decision["decision_id"]:
            name = row_name(revision)
            yield (
                "Revision",
                f"{name}: {reasons.revision_text(revision)} ({revision['source']} "
                f"{revision['position']}, {moment(revision['seen_at'])}). A hypothesis is tested "
                "once, so the decision stands.",
            )
    yield "Source", f"{decision['source']} {decision['position']}"


def _effect(row: Record) -> str:
    if row["effect"] is None:
        return " No effect was given."
    direction = {True: ", the good direction", False: ", the bad direction", None: ""}[
        is_better(row)
    ]
    return f" The effect is {row['effect']:+.3g}{direction}."


def _combined(members: list[Record], combine: str) -> str:
    ranked = sorted(members, key=lambda row: (row["p_value"], row["variant"], row["metric"]))
    listed = "; ".join(
        f"{hypothesis_name(None, row['variant'], row['metric'])}, p = {row['p_value']:.3g}"
        + ("" if row["effect"] is None else f", effect {row['effect']:+.3g}")
        for row in ranked
    )
    return (
        f"{combine.capitalize()}'s rule made one p-value of {counted(len(members), 'row')}, "
        f"of which the first drove it: {listed}."
        + (" A quarantined row counts as p = 1." if ranked[-1]["p_value"] == 1 else "")
    )


def _batch(decision: Record, settings: Settings, batch: Record, epoch: Record) -> str:
    day = decision["window_start"].astimezone(ZoneInfo(settings.timezone)).date()
    window = {"day": f"the day {day} ({settings.timezone})", "week": f"the week from {day}"}
    text = (
        f"Batch {decision['batch']:,}, {window.get(settings.batch, 'all that one run found')}: "
        f"{counted(batch['tests'], 'result')}, "
        f"{counted(batch['discoveries'], 'discovery', 'discoveries')}. This was test "
        f"{decision['sequence']:,}, decided on {moment(decision['decided_at'])}."
    )
    if decision["late"]:
        text += f" It completed on {moment(decision['completed_at'])} but arrived late."
    if epoch["reason"]:
        text += f" Epoch {epoch['epoch']} began with a restart: {epoch['reason']}"
    return text


def _why_waiting(config: Config, copy: Record, epoch: Record) -> str:
    try:
        settings = settings_for(config, copy["family"], epoch.get("settings"))
    except FamilyError as error:
        return f"Its family cannot be decided: {error}"
    closes = copy["completed_at"]
    if settings.batch != "run":
        closes = window_of(closes, settings, epoch.get("decided_through"))[1]
    whole = " It waits for its experiment's latest row, too." if settings.combine != "none" else ""
    if closes <= datetime.now(UTC):
        return f"Its window closed on {moment(closes)}, so the next run will decide it.{whole}"
    return f"Its window closes on {moment(closes)}; the first run after that decides it.{whole}"


def _read(copy: Record) -> _Paragraphs:
    yield "Result", f"p = {copy['p_value']:.3g}.{_effect(copy)}"
    yield "Source", f"{copy['source']} {copy['position']}"


def _quarantined(entry: Record) -> Account:
    paragraphs = [
        ("Why", entry["reason"]),
        ("Source", f"{entry['source']} {entry['position']}: {entry['raw']}"),
    ]
    if entry["resolved_at"]:
        headline = f"Was quarantined, and {entry['resolution']} on {moment(entry['resolved_at'])}."
        return Account(_title(entry), headline, paragraphs)
    advice = ("Next", "Correct the row at its source, and the next run will take it up.")
    return Account(_title(entry), "Quarantined: not tested.", [*paragraphs, advice])

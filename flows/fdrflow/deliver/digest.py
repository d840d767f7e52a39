"""What one destination is told, drawn from the stored decisions."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

from fdrflow.audiences import Item, references_of, topics_of
from fdrflow.config.keys import Config
from fdrflow.model.notices import ADVICE, OF_STANDINGS, SECOND_THOUGHTS, Kind
from fdrflow.model.records import (
    Decision,
    Entry,
    Named,
    Notice,
    Quarantined,
    Retraction,
    Revision,
    order_of_reading,
)
from fdrflow.model.sentences import grounds, is_near_miss, revision_text, threshold_told
from fdrflow.model.wording import counted, for_chat, row_name, shortened
from fdrstore.ledger.news import News
from fdrstore.ledger.notices import FAILURE
from fdrstore.records import OutboxEntry
from fdrstore.warehouse.layout import COLUMNS

_LONGEST_NAME = 80
_NOTICES: dict[str, str] = {FAILURE: "failures", **dict.fromkeys(SECOND_THOUGHTS, "reconsider")}
_NOTICES |= {kind: kind.value for kind in ADVICE} | {Kind.REMINDER: "reminders"}
_I = TypeVar("_I", bound=Item)


@dataclass(frozen=True)
class Section(Generic[_I]):
    key: str
    heading: str
    records: Sequence[_I]
    describe: Callable[[_I], str]
    fields: tuple[str, ...]
    """The records' fields that a webhook gets."""
    rest: str
    """The command that shows what a message has no room for."""
    note: str = ""
    implied: Sequence[_I] = ()
    """Further records that only programs get, since their experiment has its answer already."""


@dataclass(frozen=True)
class Digest:
    id: str
    title: str
    opening: str
    decided: int
    families: list[str]
    sections: list[Section[Any]]


def compose(
    config: Config, news: News, owed: Iterable[OutboxEntry], digest_id: str
) -> Digest | None:
    """Return the digest for these outbox entries, or None if they leave nothing to say."""
    wanted = {(entry.topic, entry.reference) for entry in owed}

    def topics(item: Item) -> list[str]:
        references = references_of(item)
        return [topic for topic in topics_of(item) if any((topic, r) in wanted for r in references)]

    def heard(items: list[_I]) -> list[_I]:
        def hears(item: Item, topic: str) -> bool:
            brief = config.family_setting(item.family, "discoveries_only")
            return not (topic.startswith("family:") and brief) or _is_actionable(item)

        return [item for item in items if any(hears(item, topic) for topic in topics(item))]

    # Whoever is still owed a verdict has not heard it, and needs no retraction.
    retracted = [
        one
        for one in heard(news.retractions)
        if any((topic, one.decided_commit_id) not in wanted for topic in topics(one))
    ]
    sections = _sections(
        [one for one in retracted if one.verdict != "inconclusive" and one.announced],
        heard(news.registrations),
        sorted(heard(news.notable), key=_newest_first),
        heard(news.quarantined),
        heard(news.revisions),
        heard(news.notices),
    )
    if not sections and not heard(news.totals) and not retracted:
        return None
    totals = [total for total in news.totals if topics(total)]
    decided, found = sum(one.tests for one in totals), sum(one.conclusive for one in totals)
    opening = f"{counted(decided, 'result')} decided, {found:,} to act on."
    if old := [total for total in totals if not total.announced]:
        opening += (
            f" Of the results, {sum(one.tests for one in old):,} ended too long ago to be listed; "
            "see fdrflow decisions."
        )
    if retracted:
        reasons = "; ".join(sorted({shortened(one.reason, 200) for one in retracted}))
        taken = counted(len(retracted), "decision was", "decisions were")
        opening = (
            f"{taken} taken back: {for_chat(reasons).rstrip('.')}. {opening if decided else ''}"
        )
    items: list[Item] = [
        *totals,
        *retracted,
        *(item for section in sections for item in (*section.records, *section.implied)),
    ]
    families = sorted({item.family for item in items} - {""})
    quiet = "nothing recent to act on" if found else "no discoveries" if decided else ""
    title = _title(sections, families, quiet or "something to check")
    return Digest(
        digest_id,
        title,
        opening.strip() if decided or retracted else "",
        decided,
        families,
        sections,
    )


def _is_actionable(item: Item) -> bool:
    if isinstance(item, Retraction):
        return item.verdict != "inconclusive"
    if isinstance(item, Notice):
        return item.kind in OF_STANDINGS
    return isinstance(item, Decision) and item.is_conclusive


def _newest_first(decision: Decision) -> tuple[float, str, int]:
    return -decision.window_start.timestamp(), decision.family, -decision.sequence


def _sections(
    retracted: list[Retraction],
    registered: list[Entry],
    notable: list[Decision],
    quarantined: list[Quarantined],
    revisions: list[Revision],
    notices: list[Notice],
) -> list[Section[Any]]:
    reconsidered = {(row.family, row.subject) for row in notices if row.kind in SECOND_THOUGHTS}

    def decided(key: str, heading: str, records: list[Decision], flag: str) -> Section[Decision]:
        # An experiment gets one line, and a second thought is the later word.
        shown, implied = _split(records, lambda r: (r.family, r.experiment_id) not in reconsidered)
        fields, rest = tuple(COLUMNS["decisions"]), f"fdrflow experiments {flag}"
        return Section(key, heading, shown, _decided, fields, rest, implied=implied)

    def verdict(key: str, heading: str) -> Section[Decision]:
        return decided(
            key, heading, [row for row in notable if row.verdict == key], f"--verdict {key}"
        )

    def noticed(key: str, heading: str) -> Section[Notice]:
        records = [row for row in notices if _NOTICES.get(row.kind, "warnings") == key]
        records.sort(key=lambda row: (row.family, row.text))
        return Section(key, heading, records, _notice, ("family", "kind", "text"), "fdrflow status")

    def revised(key: str, heading: str, *, rerun: bool, note: str) -> Section[Revision]:
        records = sorted((row for row in revisions if row.rerun == rerun), key=order_of_reading)
        fields = tuple(COLUMNS["revisions"])
        shown, implied = _split(
            records, lambda row: rerun or (row.family, row.experiment_id) not in reconsidered
        )
        return Section(key, heading, shown, _revised, fields, "fdrflow report", note, implied)

    once = "A hypothesis is tested once, so "
    sections: list[Section[Any]] = [
        noticed("failures", "Failures"),
        noticed("stop_harm", "Stop: doing harm"),
        noticed("check_data", "Check the data"),
        noticed("stop_futile", "Stop: unlikely to win"),
        Section(
            "retractions",
            "Taken back",
            sorted(retracted, key=lambda row: (row.completed_at, row.experiment_id), reverse=True),
            _retracted,
            tuple(COLUMNS["retractions"]),
            "fdrflow report",
            "These verdicts no longer stand. Each experiment will be decided again.",
        ),
        noticed("extend", "Run longer"),
        verdict("ship", "Ship"),
        verdict("roll_back", "Roll back"),
        verdict("review", "Review"),
        noticed("reconsider", "Reconsider"),
        replace(
            noticed("reminders", "Open for a week"),
            rest="fdrflow experiments --open",
            note="Say what you did: fdrflow resolve ID launched|declined --reason …",
        ),
        decided("near_misses", "Near misses", list(filter(is_near_miss, notable)), "--near-misses"),
        Section(
            "quarantine",
            "Rows to fix",
            sorted(quarantined, key=order_of_reading),
            _quarantined,
            ("quarantine_id", "family", "team", "experiment_id", "source", "position", "reason"),
            "fdrflow quarantine",
        ),
        revised(
            "revisions",
            "Changed after the decision",
            rerun=False,
            note=f"{once}these decisions stand.",
        ),
        revised(
            "reruns",
            "Run again under the same id",
            rerun=True,
            note=f"{once}these were not tested.",
        ),
        noticed("warnings", "Warnings"),
        Section(
            "registrations",
            "Registered",
            sorted(registered, key=lambda one: (one.family, one.registered_at, row_name(one))),
            _registered,
            tuple(COLUMNS["registrations"]),
            "fdrflow report",
        ),
    ]
    return [section for section in sections if section.records or section.implied]


def _title(sections: list[Section[Any]], families: list[str], quiet: str) -> str:
    sizes = {section.key: len(section.records) for section in sections if section.records}
    wordings = {
        "failures": ("failure", "failures"),
        "stop_harm": ("to stop for harm", "to stop for harm"),
        "check_data": ("to check", "to check"),
        "stop_futile": ("unlikely to win", "unlikely to win"),
        "extend": ("to run longer", "to run longer"),
        "retractions": ("verdict taken back", "verdicts taken back"),
        "ship": ("to ship", "to ship"),
        "roll_back": ("to roll back", "to roll back"),
        "review": ("to review", "to review"),
        "reconsider": ("to reconsider", "to reconsider"),
        "reminders": ("still open", "still open"),
        "quarantine": ("row to fix", "rows to fix"),
        "registrations": ("registered", "registered"),
    }
    parts = [counted(sizes[key], *words) for key, words in wordings.items() if key in sizes]
    scope = f" ({shortened(families[0], 40)})" if len(families) == 1 else ""
    return f"fdrflow{scope}: {', '.join(parts) or quiet}"


def _named(row: Named) -> str:
    owners = ", ".join(shortened(name, 40) for name in (row.family, row.team) if name)
    return f"{shortened(row_name(row), _LONGEST_NAME)} ({owners})"


def _split(records: Sequence[_I], is_shown: Callable[[_I], bool]) -> tuple[list[_I], list[_I]]:
    return list(filter(is_shown, records)), [one for one in records if not is_shown(one)]


def _decided(row: Decision) -> str:
    return f"{_named(replace(row, metric=''))}: {grounds(row)}"


def _retracted(row: Retraction) -> str:
    return f"{_named(row)}: it was {row.verdict.replace('_', ' ')}"


def _registered(row: Entry) -> str:
    return f"{_named(row)}: {threshold_told(row)}"


def _quarantined(row: Quarantined) -> str:
    return f"{_named(row)}, {row.source} {row.position}: {row.reason}"


def _revised(row: Revision) -> str:
    return f"{_named(row)}: {revision_text(row)}"


def _notice(row: Notice) -> str:
    return f"{shortened(row.family, 40)}: {row.text}" if row.family else row.text

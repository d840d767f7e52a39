"""What one destination is told, drawn from the stored decisions."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Generic, TypeVar

from fdrflow.audiences import Item, references_of, topics_of
from fdrflow.config.keys import Config
from fdrflow.model.links import panel_link
from fdrflow.model.notices import ADVICE, OF_STANDINGS, SECOND_THOUGHTS, Kind
from fdrflow.model.records import (
    Decision,
    Entry,
    Epoch,
    Named,
    Notice,
    Quarantined,
    Retraction,
    Revision,
    order_of_reading,
)
from fdrflow.model.sentences import grounds, is_near_miss, lift, revision_news
from fdrflow.model.thresholds import threshold_told
from fdrflow.model.wording import counted, quoted, row_name, shortened
from fdrstore.ledger.news import Lifts, News, Total
from fdrstore.ledger.notices import FAILURE
from fdrstore.records import OutboxEntry
from fdrstore.warehouse.layout import COLUMNS

_LONGEST_NAME = 80
_NOTICES: dict[str, str] = {FAILURE: "failures", **dict.fromkeys(SECOND_THOUGHTS, "reconsider")}
_NOTICES |= {kind: kind.value for kind in ADVICE} | {Kind.REMINDER: "reminders"}
_I = TypeVar("_I", bound=Item)


@dataclass(frozen=True)
class DigestSection(Generic[_I]):
    key: str
    heading: str
    records: Sequence[_I]
    describe: Callable[[_I], str]
    fields: tuple[str, ...]
    """The records' fields that a webhook gets."""
    rest: str
    """The command that shows what a message has no room for, if no report is linked."""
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
    sections: list[DigestSection[Any]]
    report_url: str | None = None

    def link_to(self, record: Named | Notice) -> str | None:
        """Return the address of the panel on a record's experiment, if there is one."""
        name = experiment_of(record)
        if not (self.report_url and name and record.family):
            return None
        return panel_link(self.report_url, record.family, name)


def experiment_of(record: Named | Notice) -> str:
    """Return the id of the one experiment that a record is about, or nothing."""
    if isinstance(record, Notice):
        return str(record.subject) if record.kind in (*OF_STANDINGS, Kind.REPEATED) else ""
    return record.experiment_id


def compose(
    config: Config,
    news: News,
    entries: Iterable[OutboxEntry],
    digest_id: str,
    epochs: Mapping[str, Epoch],
) -> Digest | None:
    """Return the digest for these outbox entries, or None if they leave nothing to say."""
    wanted = {(entry.topic, entry.reference) for entry in entries}

    def topics(item: Item) -> list[str]:
        references = references_of(item)
        return [topic for topic in topics_of(item) if any((topic, r) in wanted for r in references)]

    def heard(items: list[_I]) -> list[_I]:
        def hears(item: Item, topic: str) -> bool:
            brief = config.family_setting(item.family, "discoveries_only")
            return not (topic.startswith("family:") and brief) or _is_actionable(item)

        return [item for item in items if any(hears(item, topic) for topic in topics(item))]

    # Whoever has yet to get a verdict needs no retraction of it.
    retracted = [
        retraction
        for retraction in heard(news.retractions)
        if any((topic, retraction.decided_commit_id) not in wanted for topic in topics(retraction))
    ]
    sections = _sections(
        [row for row in retracted if row.verdict != "inconclusive" and row.announced],
        heard(news.registrations),
        sorted(heard(news.notable), key=_newest_first),
        heard(news.quarantined),
        heard(news.revisions),
        heard(news.notices),
        news.lifts,
        epochs,
    )
    if not sections and not heard(news.totals) and not retracted:
        return None
    totals = [total for total in news.totals if topics(total)]
    items: list[Item] = [
        *totals,
        *retracted,
        *(item for section in sections for item in (*section.records, *section.implied)),
    ]
    families = sorted({item.family for item in items} - {""})
    return Digest(
        digest_id,
        _title(sections, families, totals),
        " ".join(_opening(totals, retracted)),
        sum(total.tests for total in totals),
        families,
        sections,
        config.report.url,
    )


def _opening(totals: list[Total], retracted: list[Retraction]) -> Iterator[str]:
    """Count what was taken back and decided. The title alone counts what there is to do."""
    if retracted:
        reasons = "; ".join(sorted({shortened(row.reason, 200) for row in retracted}))
        taken = counted(len(retracted), "decision was", "decisions were")
        yield f"{taken} taken back: {reasons.rstrip('.')}."
    if decided := sum(total.tests for total in totals):
        yield f"{counted(decided, 'experiment')} decided."
    if old := sum(total.tests for total in totals if not total.announced):
        yield f"Of those, {old:,} ended too long ago to be listed."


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
    lifts: Lifts,
    epochs: Mapping[str, Epoch],
) -> list[DigestSection[Any]]:
    reconsidered = {(row.family, row.subject) for row in notices if row.kind in SECOND_THOUGHTS}

    def decided(
        key: str, heading: str, records: list[Decision], flag: str
    ) -> DigestSection[Decision]:
        # An experiment gets one line, and a second thought is the later word.
        shown, implied = _split(records, lambda r: (r.family, r.experiment_id) not in reconsidered)
        fields, rest = tuple(COLUMNS["decisions"]), f"fdrflow experiments {flag}"
        return DigestSection(key, heading, shown, _decided, fields, rest, implied=implied)

    def verdict(key: str, heading: str) -> DigestSection[Decision]:
        return decided(
            key, heading, [row for row in notable if row.verdict == key], f"--verdict {key}"
        )

    def noticed(key: str, heading: str) -> DigestSection[Notice]:
        records = [row for row in notices if _NOTICES.get(row.kind, "warnings") == key]
        records.sort(key=lambda row: (row.family, row.text))
        rest = "fdrflow status" if key in ("failures", "warnings") else "fdrflow experiments --open"
        return DigestSection(key, heading, records, _notice, ("family", "kind", "text"), rest)

    def revised(key: str, heading: str, *, rerun: bool, note: str) -> DigestSection[Revision]:
        records = sorted((row for row in revisions if row.rerun == rerun), key=order_of_reading)
        fields = tuple(COLUMNS["revisions"])
        shown, implied = _split(
            records, lambda row: rerun or (row.family, row.experiment_id) not in reconsidered
        )
        describe = partial(_revised, lifts)
        return DigestSection(key, heading, shown, describe, fields, "fdrflow report", note, implied)

    near_misses = list(filter(is_near_miss, notable))
    once = "An experiment is tested once, so "
    sections: list[DigestSection[Any]] = [
        noticed("failures", "Failures"),
        noticed("stop_harm", "Stop: doing harm"),
        noticed("check_data", "Check the data"),
        noticed("stop_futile", "Stop: unlikely to win"),
        DigestSection(
            "retractions",
            "Taken back",
            sorted(retracted, key=lambda row: (row.completed_at, row.experiment_id), reverse=True),
            _retracted,
            tuple(COLUMNS["retractions"]),
            "fdrflow report",
            "These verdicts no longer stand. Hold off until each experiment has a new one.",
        ),
        noticed("extend", "Run longer"),
        verdict("ship", "Ship"),
        verdict("roll_back", "Roll back"),
        verdict("review", "Review"),
        noticed("reconsider", "Reconsider"),
        replace(
            noticed("reminders", "Open for a week"),
            note="Tell whoever runs fdrflow which of these you launched, and which you declined.",
        ),
        replace(
            decided("near_misses", "Near misses", near_misses, "--near-misses"),
            note="Do not ship these yet. Run them longer, or test them again.",
        ),
        DigestSection(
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
        DigestSection(
            "registrations",
            "Registered",
            sorted(registered, key=lambda row: (row.family, row.registered_at, row_name(row))),
            lambda row: f"{_named(row)}: {threshold_told(row, epochs.get(row.family))}",
            tuple(COLUMNS["registrations"]),
            "fdrflow report",
        ),
    ]
    return [section for section in sections if section.records or section.implied]


def _title(sections: list[DigestSection[Any]], families: list[str], totals: list[Total]) -> str:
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
    quiet = "nothing to ship" if totals else "something to check"
    if any(total.conclusive for total in totals):
        quiet = "nothing recent to act on"
    scope = f" ({shortened(families[0], 40)})" if len(families) == 1 else ""
    return f"fdrflow{scope}: {', '.join(parts) or quiet}"


def _named(row: Named) -> str:
    return _with_owners(row_name(row), row)


def _with_owners(name: str, row: Named | Item) -> str:
    owners = ", ".join(shortened(owner, 40) for owner in (row.family, row.team) if owner)
    return f"{shortened(name, _LONGEST_NAME)} ({owners})"


def _split(records: Sequence[_I], is_shown: Callable[[_I], bool]) -> tuple[list[_I], list[_I]]:
    return list(filter(is_shown, records)), [row for row in records if not is_shown(row)]


def _decided(row: Decision) -> str:
    """Name the arm once, at the start, and the metric beside its lift."""
    return f"{_named(replace(row, metric=''))}: {grounds(replace(row, variant=''))}"


def _retracted(row: Retraction) -> str:
    return f"{_named(row)}: it was {row.verdict.replace('_', ' ')}"


def _quarantined(row: Quarantined) -> str:
    return f"{_named(row)}, {row.source} {row.position}: {row.reason}"


def _revised(lifts: Lifts, row: Revision) -> str:
    def spelled(effect: float | None) -> str:
        relative = lifts.get((row.experiment_key, row.variant, row.metric, effect))
        size = effect if relative is None else relative
        return "" if size is None else lift(size, is_relative=relative is not None)

    return f"{_named(row)}: {revision_news(row, spelled(row.decided_effect), spelled(row.effect))}"


def _notice(row: Notice) -> str:
    if name := experiment_of(row):
        return f"{_with_owners(name, row)}: {row.text.removeprefix(f'{quoted(name)}: ')}"
    return f"{shortened(row.family, 40)}: {row.text}" if row.family else row.text

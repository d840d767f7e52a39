"""What one destination is told, drawn from the stored decisions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

from fdrflow.config.model import Config
from fdrflow.domain.notices import SECOND_THOUGHTS
from fdrflow.domain.reasons import WHY_NOT_A_WIN, is_near_miss, revision_text, summary_of
from fdrflow.domain.wording import counted, row_name, shortened
from fdrflow.steps.notify.audiences import topics_of
from fdrstore.bulk import Record
from fdrstore.ledger.intake import order_of_reading
from fdrstore.ledger.news import News
from fdrstore.ledger.runs import FAILURE
from fdrstore.warehouse.layout import COLUMNS

_LONGEST_NAME = 80
_NOTICES = {FAILURE: "failures"} | dict.fromkeys(SECOND_THOUGHTS, "reconsider")


@dataclass(frozen=True)
class Section:
    key: str
    heading: str
    records: list[Record]
    describe: Callable[[Record], str]
    fields: tuple[str, ...]
    """The records' keys that a webhook gets."""
    rest: str
    """The command that shows what a message has no room for."""
    note: str = ""


@dataclass(frozen=True)
class Digest:
    id: str
    title: str
    opening: str
    decided: int
    families: list[str]
    sections: list[Section]


def compose(config: Config, news: News, owed: Iterable[Record], digest_id: str) -> Digest | None:
    """Return the digest for these outbox entries, or None if they leave nothing to say."""
    wanted = {(entry["topic"], entry["reference"]) for entry in owed}

    def hears(record: Record, topic: str) -> bool:
        brief = config.family_setting(record["family"], "discoveries_only")
        skipped = topic.startswith("family:") and brief and not _is_actionable(record)
        return (topic, record["commit_id"]) in wanted and not skipped

    def heard(records: list[Record]) -> list[Record]:
        return [row for row in records if any(hears(row, topic) for topic in topics_of(row))]

    notable = sorted(heard(news.notable), key=_newest_first)
    sections = _sections(
        notable, heard(news.quarantined), heard(news.revisions), heard(news.notices)
    )
    if not sections and not heard(news.totals):
        return None
    totals = [
        row for row in news.totals if any((t, row["commit_id"]) in wanted for t in topics_of(row))
    ]
    decided = sum(row["tests"] for row in totals)
    found = sum(row["discovery"] for row in notable)
    records = [*totals, *(row for section in sections for row in section.records)]
    families = sorted({row["family"] for row in records} - {""})
    opening = f"{counted(decided, 'result')} decided, {counted(found, 'discovery', 'discoveries')}."
    title = _title(sections, families, decided)
    return Digest(digest_id, title, opening if decided else "", decided, families, sections)


def _is_actionable(record: Record) -> bool:
    return bool(record.get("discovery")) or record.get("kind") in SECOND_THOUGHTS


def _newest_first(decision: Record) -> tuple[float, str, int]:
    return -decision["window_start"].timestamp(), decision["family"], -decision["sequence"]


def _sections(
    notable: list[Record], quarantined: list[Record], revisions: list[Record], notices: list[Record]
) -> list[Section]:
    def decided(
        key: str, heading: str, records: list[Record], flag: str, note: str = ""
    ) -> Section:
        fields = tuple(COLUMNS["decisions"])
        return Section(key, heading, records, _decision, fields, f"fdrflow decisions {flag}", note)

    def verdict(key: str, heading: str) -> Section:
        records = [row for row in notable if row["verdict"] == key]
        return decided(key, heading, records, f"--verdict {key}")

    def noticed(key: str, heading: str) -> Section:
        records = [row for row in notices if _NOTICES.get(row["kind"], "warnings") == key]
        records.sort(key=lambda row: (row["family"], row["text"]))
        return Section(key, heading, records, _notice, ("family", "kind", "text"), "fdrflow status")

    near = [row for row in notable if is_near_miss(row)]
    sections = [
        noticed("failures", "Failures"),
        verdict("ship", "Ship"),
        verdict("roll_back", "Roll back"),
        verdict("review", "Review"),
        noticed("reconsider", "Reconsider"),
        decided("near_misses", "Near misses", near, "--near-misses", WHY_NOT_A_WIN),
        Section(
            "quarantine",
            "Rows to fix",
            sorted(quarantined, key=order_of_reading),
            _quarantined,
            ("quarantine_id", "family", "team", "experiment_id", "source", "position", "reason"),
            "fdrflow quarantine",
        ),
        Section(
            "revisions",
            "Changed after the decision",
            sorted(revisions, key=order_of_reading),
            _revised,
            tuple(COLUMNS["revisions"]),
            "fdrflow report",
            "A hypothesis is tested once, so these decisions stand.",
        ),
        noticed("warnings", "Warnings"),
    ]
    return [section for section in sections if section.records]


def _title(sections: list[Section], families: list[str], decided: int) -> str:
    sizes = {section.key: len(section.records) for section in sections}
    wordings = {
        "failures": ("failure", "failures"),
        "ship": ("to ship", "to ship"),
        "roll_back": ("to roll back", "to roll back"),
        "review": ("to review", "to review"),
        "reconsider": ("to reconsider", "to reconsider"),
        "quarantine": ("row to fix", "rows to fix"),
    }
    parts = [counted(sizes[key], *words) for key, words in wordings.items() if key in sizes]
    quiet = "no discoveries" if decided else "something to check"
    scope = f" ({shortened(families[0], 40)})" if len(families) == 1 else ""
    return f"fdrflow{scope}: {', '.join(parts) or quiet}"


def _named(row: Record) -> str:
    name = row_name(row)
    owners = ", ".join(shortened(row[key], 40) for key in ("family", "team") if row[key])
    return f"{shortened(name, _LONGEST_NAME)} ({owners})"


def _decision(row: Record) -> str:
    return f"{_named(row)}: {summary_of(row)}"


def _quarantined(row: Record) -> str:
    return f"{_named(row)}, {row['source']} {row['position']}: {row['reason']}"


def _revised(row: Record) -> str:
    return f"{_named(row)}: {revision_text(row)}"


def _notice(row: Record) -> str:
    return f"{shortened(row['family'], 40)}: {row['text']}" if row["family"] else str(row["text"])

"""The quarantine and the revisions, as they follow from an experiment's facts."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

from fdrflow.model.experiment import UNREGISTERED, Experiment
from fdrflow.model.facts import is_news
from fdrflow.model.metrics import is_better
from fdrflow.model.names import derive_id, hypothesis_id, name_key, rounded
from fdrflow.model.records import Fact, Fault, Quarantined, Revision, Stamp
from fdrflow.model.sentences import figures

_Identity = tuple[str, str, str, str, str, int]


def quarantine_changes(
    experiments: Sequence[Experiment], stored: Sequence[Quarantined], stamp: Stamp
) -> Iterator[Quarantined]:
    """Yield the entries to write, so that exactly these experiments' unusable rows are open.

    An entry is known by its row's names and text, so it is not news again when the row moves.
    """
    unusable = {
        (fact.reading, fact.number): _entry(fact, stamp)
        for experiment in experiments
        for fact in experiment.current.unusable
        if (fact.family, fact.experiment_key) == (experiment.family, experiment.key)
    }
    # Each file counts for itself, so a row that several files repeat is one entry.
    wanted: dict[_Identity, Quarantined] = {}
    by_unit = defaultdict(list)
    for entry in unusable.values():
        by_unit[entry.unit_id].append(entry)
    for entries in by_unit.values():
        for identity, entry in _identified(entries):
            wanted.setdefault(identity, entry)
    valid = {
        (row.family, row.experiment_id, name_key(row.variant), name_key(row.metric))
        for experiment in (experiments if stored else ())
        for row in experiment.current.rows
    }
    for identity, entry in _identified(sorted(stored, key=lambda old: old.resolved_at is not None)):
        if now := wanted.pop(identity, None):
            first = entry.quarantine_id, entry.seen_at, entry.run_id, entry.commit_id
            now.quarantine_id, now.seen_at, now.run_id, now.commit_id = first
            yield from [now] if now != entry else []
        elif entry.resolved_at is None:
            names = (
                entry.family,
                entry.experiment_id,
                name_key(entry.variant),
                name_key(entry.metric),
            )
            resolution = "corrected" if names in valid else "removed"
            yield replace(entry, resolved_at=stamp.at, resolution=resolution)
    for identity, entry in wanted.items():
        yield replace(entry, quarantine_id=derive_id(*identity))


def _identified(entries: Sequence[Quarantined]) -> Iterator[tuple[_Identity, Quarantined]]:
    seen: Counter[tuple[str, ...]] = Counter()
    for entry in entries:
        is_valid = entry.fault == Fault.CONFLICT or entry.reason.startswith(UNREGISTERED)
        text = entry.source if is_valid else entry.raw
        names = entry.family, entry.experiment_id, entry.variant, entry.metric, text
        seen[names] += 1
        yield (*names, seen[names]), entry


def _entry(fact: Fact, stamp: Stamp) -> Quarantined:
    return Quarantined(
        "",
        fact.experiment_key,
        fact.family,
        fact.team,
        fact.experiment_id,
        fact.variant,
        fact.metric,
        fact.unit_id,
        fact.source,
        fact.position,
        str(fact.fault),
        fact.problem or "",
        fact.raw or figures(fact),
        stamp.at,
        stamp.run_id,
        stamp.commit_id,
    )


def revisions_of(experiment: Experiment, stamp: Stamp) -> Iterator[Revision]:
    """Yield a revision for each result that has changed since its decision."""
    current, decision = experiment.current, experiment.decision
    if decision is None:
        return
    for seen, row in (*current.corrections, *current.reruns):
        assert row.p_value is not None
        if decision.is_migrated and not is_news(row, current.facts):
            continue
        key = hypothesis_id(row.family, row.experiment_id, row.variant, row.metric, row.role)
        yield Revision(
            derive_id(key, rounded(row.p_value), rounded(row.effect), is_better(row)),
            decision.decision_id,
            experiment.key,
            experiment.family,
            row.team,
            experiment.experiment_id,
            row.variant,
            row.metric,
            seen.p_value if seen else None,
            seen.effect if seen else None,
            row.p_value,
            row.effect,
            row.higher_is_better,
            (seen, row) in current.reruns,
            row.source,
            row.position,
            stamp.at,
            stamp.run_id,
            stamp.commit_id,
        )

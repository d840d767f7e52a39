"""The pull step, which writes nothing, and claiming what it read once the ledger is locked."""

from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from fdrflow.config.keys import RESULTS, Config, Source
from fdrflow.job import Job
from fdrflow.model.names import derive_id
from fdrflow.model.records import Epoch, Quarantined, Stamp
from fdrflow.model.table import Table
from fdrflow.read.reader import Reader
from fdrflow.read.rows import Row, results_among
from fdrflow.read.sources import source_of
from fdrflow.read.units import Pull, UnitRead, Visit
from fdrstore.ledger import families, intake
from fdrstore.records import Marker, Unit


def rows_of(pulls: Sequence[Pull]) -> Table[Row]:
    return Table.joined(Row, (pulled.table for pulled in pulls))


def pull(job: Job, source: Source) -> Pull:
    return tabled(read(job, source))


def tabled(pulled: Pull) -> Pull:
    """End the reading: every unit's rows become one table."""
    rows: list[Row] = []
    for unit in pulled.units:
        for row in unit.rows:
            row.unit_id, unit.label = unit.unit_id, unit.label or row.source
        rows += unit.rows
        unit.rows.clear()
    pulled.table = Table.of(Row, rows)
    return pulled


def read(job: Job, source: Source) -> Pull:
    kind = source_of(job.config, source, job.results)
    with job.ledger.read() as connection:
        stored = intake.read_units(connection, source.name)
        epochs = families.current_epochs(connection)
        unit_id = derive_id(source.name)
        watched = intake.open_experiments(connection, unit_id) if kind.reads_in_part else set()
    frozen = {family: epoch.settings for family, epoch in epochs.items()}
    now = min(job.as_of, job.started_at)
    visit = Visit(
        Reader(job.config, source.reading, frozen, standalone=job.one_file, now=now),
        _rules_digest(job.config, source, epochs),
        {key: unit.marker for key, unit in stored.items()},
        watched,
        job.latest_completion,
        job.reconcile,
        job.one_file,
    )
    return kind.pull(visit)


def _rules_digest(config: Config, source: Source, epochs: dict[str, Epoch]) -> str:
    """Digest whatever could change how an unchanged row is read, checked or warned of."""
    sections = {"": config.defaults, **config.families}
    return derive_id(
        source.model_dump(
            exclude={"stale_after_days", "timeout_seconds", "write_back"}, exclude_defaults=True
        ),
        {
            name: [own.procedure, own.alternative, own.expectations, own.unit, own.planned_days]
            for name, own in sections.items()
        },
        config.model_dump(include={"timezone", "allow_new_families", "metrics"}),
        [sorted(config.teams), config.limits.identifier_length],
        {family: epoch.epoch for family, epoch in epochs.items() if epoch.epoch > 1},
    )


@dataclass
class Claimed:
    """What is still this run's to record."""

    stored: Mapping[str, Unit]
    gone: set[str]
    rows: Table[Row]
    units: list[UnitRead] = field(default_factory=list)
    """Those whose rows were read."""
    unchanged: list[Unit] = field(default_factory=list)
    """Those of which only the marker changed."""
    counts: Counter[str] = field(default_factory=Counter)

    @property
    def unread(self) -> list[Unit]:
        """The units that still hold what they held before."""
        changed = self.gone | {unit.unit_id for unit in self.units}
        return [unit for unit in self.stored.values() if unit.unit_id not in changed]

    def to_save(self, bad: Sequence[Quarantined], causes: Mapping[str, set[str]]) -> list[Unit]:
        # One entry stands for the same bad row in several files, so each file lists its own.
        places: dict[str, dict[str, str]] = defaultdict(dict)
        for entry in bad:
            places[entry.unit_id][entry.quarantine_id] = entry.position
        rows, saved = self.rows, list(self.unchanged)
        running = Counter(rows[rows.flags("running")].column("unit_id"))
        times = [(key, unit.newest) for key, unit in self.stored.items()]
        times += set(rows[~rows.flags("reasons")].each("unit_id", "completed_at"))
        newest = dict(sorted(pair for pair in times if pair[1]))
        for unit in self.units:
            key = unit.unit_id
            marker = replace(
                unit.marker, label=unit.label, bad=places[key], causes=sorted(causes[key])
            )
            saved.append(Unit(key, unit.source, marker, running[key], newest.get(key)))
        return saved


def claim(
    config: Config,
    pulls: Sequence[Pull],
    rows: Table[Row],
    stored: dict[str, Unit],
    held: set[str],
    stamp: Stamp,
) -> Claimed:
    """Leave the valid rows of the `held` families to be read again."""
    markers = {unit_id: unit.marker for unit_id, unit in stored.items()}
    sources = {RESULTS, *(source.name for source in config.sources)}
    gone = {key for one in pulls for key, marker in one.gone.items() if markers.get(key) == marker}
    gone |= {key for key, unit in stored.items() if unit.source not in sources}
    subjects = results_among(rows) | rows.flags("is_look")
    unchecked = rows.among("family", held) & subjects & ~rows.flags("reasons")
    claimed, unfinished = Claimed(stored, gone, rows), rows[unchecked].distinct("unit_id")
    for unit in (unit for pulled in pulls for unit in pulled.units):
        if markers.get(unit.unit_id) != unit.previous and not unit.passed:
            continue  # Another run has taken it meanwhile.
        if unit.read is None:
            claimed.unchanged.append(replace(stored[unit.unit_id], marker=unit.marker))
        elif unit.unit_id in unfinished:
            again = Marker(unfinished=stamp.commit_id, remote=unit.marker.remote)
            claimed.units.append(replace(unit, marker=again, whole=False, watched=()))
        else:
            claimed.units.append(unit)
    ours = rows.among("unit_id", [unit.unit_id for unit in claimed.units])
    claimed.counts.update(duplicate=int((~ours).sum()), waiting=int((ours & unchecked).sum()))
    claimed.rows = rows[ours & ~unchecked]
    return claimed

"""The pull step, which writes nothing, and claiming what it read once the ledger is locked."""

from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime

from fdrflow.config.keys import RESULTS, Config, Source
from fdrflow.job import Job
from fdrflow.model.names import derive_id
from fdrflow.model.records import Epoch, Quarantined, Stamp
from fdrflow.model.table import Mask, Table
from fdrflow.read import spool as spooling
from fdrflow.read.reader import Reader
from fdrflow.read.rows import Row, results_among
from fdrflow.read.sources import source_of
from fdrflow.read.spool import SHELVES, Spool, shelf_of
from fdrflow.read.units import Pull, UnitRead, Visit
from fdrstore.bulk import weighed_pieces
from fdrstore.ledger import families, intake
from fdrstore.records import Marker, Unit


def pull(job: Job, source: Source) -> Pull:
    spool = Spool()
    return tabled(replace(read(job, source, spool), spool=spool))


def tabled(pulled: Pull) -> Pull:
    """End the reading: the rows that are not in the spool become one table."""
    owners = {}
    for unit in pulled.units:
        for part in unit.read.parts if unit.read else ():
            owners[part] = unit.unit_id
            unit.label = unit.label or part.origin.label * bool(len(part.places))
    pulled.spool.close(owners)
    rows: list[Row] = []
    for part, unit_id in owners.items():
        for row in part.rows:
            row.unit_id = unit_id
        rows += part.rows
        part.rows.clear()
    pulled.table = Table.of(Row, rows)
    return pulled


@dataclass(frozen=True)
class Portion:
    """All that some families have in the pulls. Memory need hold only one at a time."""

    pulls: Sequence[Pull]
    shelves: range

    def has(self, family: str) -> bool:
        return shelf_of(family) in self.shelves

    def rows(self) -> Table[Row]:
        found: list[Table[Row]] = []
        for one in self.pulls:
            ours = list(filter(self.has, one.table.distinct("family")))
            found += one.table[one.table.among("family", ours)], one.spool.take(self.shelves)
        return Table.joined(Row, found)


def portions(pulls: Sequence[Pull]) -> list[Portion]:
    """Every family is in one of them, even if it has no row."""
    if not (sizes := sum((one.spool.sizes for one in pulls), Counter[int]())):
        return [Portion(pulls, range(SHELVES))]
    for one in pulls:
        for family, count in Counter(one.table.column("family")).items():
            sizes[shelf_of(family)] += count
    cuts = weighed_pieces(range(SHELVES), sizes.__getitem__, spooling.PORTION)
    return [Portion(pulls, range(some[0], some[-1] + 1)) for some in cuts]


def distinct(pulls: Sequence[Pull], name: str) -> set[str]:
    return {value for portion in portions(pulls) for value in portion.rows().distinct(name)}


def read(job: Job, source: Source, spool: Spool | None = None) -> Pull:
    kind = source_of(job.config, source, job.results)
    with job.ledger.read() as connection:
        stored = intake.read_units(connection, source.name)
        epochs = families.current_epochs(connection)
        unit_id = derive_id(source.name)
        watched = intake.open_experiments(connection, unit_id) if kind.reads_in_part else set()
    frozen = {family: epoch.settings for family, epoch in epochs.items()}
    now = min(job.as_of, job.started_at)
    visit = Visit(
        Reader(job.config, source.reading, frozen, standalone=job.one_file, now=now, spool=spool),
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
    units: list[UnitRead] = field(default_factory=list)
    """Those whose rows were read."""
    unchanged: list[Unit] = field(default_factory=list)
    """Those of which only the marker changed."""

    @property
    def unread(self) -> list[Unit]:
        """The units that still hold what they held before."""
        changed = self.changed
        return [unit for unit in self.stored.values() if unit.unit_id not in changed]

    @property
    def changed(self) -> set[str]:
        return self.gone | {unit.unit_id for unit in self.units}


class Holdings:
    """What each unit that was read is found to hold."""

    def __init__(self, claimed: Claimed) -> None:
        self._claimed = claimed
        # One entry stands for the same bad row in several files, so each file lists its own.
        self._bad: dict[str, dict[str, str]] = defaultdict(dict)
        self._running: Counter[str] = Counter()
        self._newest: dict[str, datetime] = {
            key: unit.newest for key, unit in claimed.stored.items() if unit.newest
        }

    def add(self, rows: Table[Row], bad: Sequence[Quarantined]) -> None:
        for entry in bad:
            self._bad[entry.unit_id][entry.quarantine_id] = entry.position
        self._running.update(rows[rows.flags("running")].column("unit_id"))
        valid = rows[~rows.flags("reasons")]
        for key, time in valid.largest("completed_at", by="unit_id").items():
            self._newest[key] = max(time, self._newest.get(key, time))

    def units(self, causes: Mapping[str, set[str]]) -> list[Unit]:
        saved = list(self._claimed.unchanged)
        for unit in self._claimed.units:
            key = unit.unit_id
            marker = replace(
                unit.marker, label=unit.label, bad=self._bad[key], causes=sorted(causes[key])
            )
            saved.append(Unit(key, unit.source, marker, self._running[key], self._newest.get(key)))
        return saved


def unchecked_among(rows: Table[Row], held: Collection[str]) -> Mask:
    """Say which rows are valid so far, and of the families whose own checks could not be run."""
    subjects = results_among(rows) | rows.flags("is_look")
    return rows.among("family", held) & subjects & ~rows.flags("reasons")


def claim(
    config: Config,
    pulls: Sequence[Pull],
    stored: dict[str, Unit],
    unfinished: Collection[str],
    stamp: Stamp,
) -> Claimed:
    """Leave the `unfinished` units to be read again."""
    markers = {unit_id: unit.marker for unit_id, unit in stored.items()}
    sources = {RESULTS, *(source.name for source in config.sources)}
    gone = {key for one in pulls for key, marker in one.gone.items() if markers.get(key) == marker}
    gone |= {key for key, unit in stored.items() if unit.source not in sources}
    claimed = Claimed(stored, gone)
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
    return claimed

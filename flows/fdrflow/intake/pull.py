"""The pull step, which writes nothing, and claiming what it read once the ledger is locked."""

from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from functools import cached_property

from fdrflow.config.keys import RESULTS, Config, Source
from fdrflow.job import Job
from fdrflow.model.names import derive_id
from fdrflow.model.records import Epoch, Stamp
from fdrflow.read import spool as spooling
from fdrflow.read.reader import Reader
from fdrflow.read.rows import Row
from fdrflow.read.sources import source_of
from fdrflow.read.spool import SHELVES, Spool, shelf_of
from fdrflow.read.units import Pull, UnitRead, Visit
from fdrstore.bulk import weighed_pieces
from fdrstore.ledger import families, units
from fdrstore.records import Marker, Unit


def pull(job: Job, source: Source) -> Pull:
    """Read a source. A one-file command keeps all its rows in memory, where it completes them."""
    spool = None if job.one_file else Spool()
    kind = source_of(job.config, source, job.results)
    with job.ledger.read() as connection:
        stored = units.read_units(connection, source.name)
        epochs = families.current_epochs(connection)
        unit_id = derive_id(source.name)
        watched = units.open_experiments(connection, unit_id) if kind.reads_in_part else set()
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
    pulled = kind.pull(visit)
    pulled.spool = spool or pulled.spool
    pulled.spool.make_room()
    return pulled


def portions(pulls: Sequence[Pull]) -> Iterator[list[Row]]:
    """Yield all the rows of a few families at a time, so that memory need hold no others."""
    cuts: Iterable[Sequence[int]] = [range(SHELVES)]
    if sizes := sum((pulled.spool.sizes for pulled in pulls), Counter[int]()):
        parts = (part for pulled in pulls for unit in pulled.units for part in unit.parts)
        sizes.update(shelf_of(row.family) for part in parts for row in part.rows)
        # Half as many as are read at once, since Great Expectations is in memory too by now.
        cuts = weighed_pieces(range(SHELVES), sizes.__getitem__, (spooling.PORTION + 1) // 2)
    for shelves in cuts:
        rows = [row for pulled in pulls for row in pulled.take(range(shelves[0], shelves[-1] + 1))]
        yield rows
        rows.clear()  # Or memory would hold two portions while the next is loaded.


def families_in(pulls: Sequence[Pull]) -> set[str]:
    return {row.family for rows in portions(pulls) for row in rows}


def _rules_digest(config: Config, source: Source, epochs: dict[str, Epoch]) -> str:
    """Digest whatever could change how an unchanged row is read, checked or warned of."""
    sections = {"": config.defaults, **config.families}
    return derive_id(
        source.model_dump(
            exclude={"stale_after_days", "timeout_seconds", "write_back"}, exclude_defaults=True
        ),
        {
            name: own.model_dump(include={"procedure", "alternative", "expectations", "metrics"})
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

    @cached_property
    def by_id(self) -> dict[str, UnitRead]:
        return {unit.unit_id: unit for unit in self.units}


class Holdings:
    """What each unit that was read is found to hold."""

    def __init__(self, claimed: Claimed) -> None:
        self._claimed = claimed
        self._newest: dict[str, datetime] = {
            key: unit.newest for key, unit in claimed.stored.items() if unit.newest
        }

    def add(self, rows: Sequence[Row]) -> None:
        newest = self._newest
        for row in rows:
            if (at := row.completed_at) and not row.reasons and at >= newest.get(row.unit_id, at):
                newest[row.unit_id] = at

    def units(self, causes: Mapping[str, set[str]]) -> list[Unit]:
        saved = list(self._claimed.unchanged)
        for unit in self._claimed.units:
            marker = replace(unit.marker, label=unit.label, causes=sorted(causes[unit.unit_id]))
            saved.append(Unit(unit.unit_id, unit.source, marker, self._newest.get(unit.unit_id)))
        return saved


def is_unchecked(row: Row, held: Collection[str]) -> bool:
    """Say whether a row is valid so far, and of a family whose own checks could not be run."""
    return row.family in held and (row.is_result or row.is_look) and not row.reasons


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
    gone = {
        key for pulled in pulls for key, marker in pulled.gone.items() if markers.get(key) == marker
    }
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

"""The pull step: reading what is new in one source. Nothing is written here."""

from collections.abc import Sequence

from fdrflow.config.keys import Config, Source
from fdrflow.job import Job
from fdrflow.model.names import derive_id
from fdrflow.model.records import Epoch
from fdrflow.read.reader import Reader
from fdrflow.read.rows import Row
from fdrflow.read.sources import Pull, UnitRead, Visit, source_of
from fdrstore.ledger import families, intake

__all__ = ["Pull", "UnitRead", "pull", "rows_of"]


def rows_of(pulls: Sequence[Pull]) -> list[Row]:
    return [row for pulled in pulls for unit in pulled.units for row in unit.rows]


def pull(job: Job, source: Source) -> Pull:
    kind = source_of(job.config, source, job.results)
    with job.ledger.read() as connection:
        stored = intake.read_units(connection, source.name)
        epochs = families.current_epochs(connection)
        unit_id = derive_id(source.name)
        watched = intake.open_experiments(connection, unit_id) if kind.reads_in_part else set()
    frozen = {family: epoch.settings for family, epoch in epochs.items()}
    now = min(job.as_of, job.started_at)
    visit = Visit(
        Reader(job.config, source, frozen, standalone=job.one_file, now=now),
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
        source.model_dump(exclude={"stale_after_days"}, exclude_defaults=True),
        {
            name: [own.procedure, own.alternative, own.expectations]
            for name, own in sections.items()
        },
        config.model_dump(include={"timezone", "allow_new_families", "metrics"}),
        [sorted(config.teams), config.limits.identifier_length],
        {family: epoch.epoch for family, epoch in epochs.items() if epoch.epoch > 1},
    )

"""Mistakes in the configuration that are found before a run touches anything."""

from datetime import date
from importlib.util import find_spec

from fdrflow import audiences
from fdrflow.config import secrets
from fdrflow.config.databases import open_ledger, open_warehouse
from fdrflow.config.keys import RESULTS, Config
from fdrflow.config.loading import NO_SOURCE
from fdrflow.deliver import channels
from fdrflow.intake import expectations as custom
from fdrflow.job import Job, as_results, parse_as_of
from fdrflow.model.errors import UsageError
from fdrflow.read.sources import source_of


def uses_blocks(config: Config) -> bool:
    text = str(config.model_dump())
    has_connector = bool(config.warehouse.block) or any(source.block for source in config.sources)
    return has_connector or secrets.needs_prefect(text) or channels.BLOCK_SCHEME in text


def prepare(
    config: Config, as_of: str | date | None, *, reconcile: bool = False, results: object = None
) -> Job:
    """Return a run's job, or raise UsageError."""
    job = Job(
        config,
        parse_as_of(as_of, config),
        reconcile,
        None if results is None else as_results(results),
    )
    if not job.sources:
        raise UsageError(NO_SOURCE)
    if results is not None and sum(source.name == RESULTS for source in job.sources) > 1:
        raise UsageError(
            f"the name {RESULTS!r} is for the results that you pass; give the source another `name`"
        )
    refuse_unusable(config)
    return job


def refuse_unusable(config: Config) -> None:
    """Raise UsageError. Secret blocks are left until they are used, as they need a server."""
    if not secrets.needs_prefect(config.state):
        open_ledger(config)
    if not (config.warehouse.block or secrets.needs_prefect(config.warehouse.url)):
        open_warehouse(config)
    for source in config.sources:
        if source.has_place:
            source_of(config, source).refuse_unusable()
    for place, templates in audiences.all_templates(config).items():
        for number, template in enumerate(templates, 1):
            try:
                if not secrets.needs_prefect(template):
                    channels.refuse_unusable(channels.resolve(template))
            except UsageError as error:
                raise UsageError(f"{place}.notify[{number}]: {error}") from None
    if config.runner.kind == "dask" and find_spec("prefect_dask") is None:
        raise UsageError('runner.kind = "dask" needs prefect-dask; install fdrflow[dask]')
    custom.refuse_unusable(config)

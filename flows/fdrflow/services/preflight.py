"""Mistakes in the configuration that are found before a run touches anything."""

from importlib.util import find_spec

from fdrflow.config import secrets
from fdrflow.config.databases import database_url, open_ledger, open_warehouse
from fdrflow.config.model import Config
from fdrflow.domain.errors import UsageError
from fdrflow.steps.check import custom
from fdrflow.steps.notify import audiences, channels


def uses_blocks(config: Config) -> bool:
    text = str(config.model_dump())
    return secrets.needs_prefect(text) or channels.BLOCK_SCHEME in text


def refuse_unusable(config: Config) -> None:
    """Raise UsageError. Secret blocks are left until they are used, as they need a server."""
    if not secrets.needs_prefect(config.state):
        open_ledger(config)
    if not secrets.needs_prefect(config.warehouse.url):
        open_warehouse(config)
    for source in config.sources:
        if source.url and not secrets.needs_prefect(source.url):
            database_url(config, source.url, f"the url of {source.name}")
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

"""Reading `fdrflow.toml`, with errors that name the key."""

import tomllib
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from fdrflow.config import secrets
from fdrflow.config.model import Config
from fdrflow.config.settings import check_procedures
from fdrflow.config.typing_mistakes import typing_mistakes
from fdrflow.domain.errors import UsageError
from fdrstore.errors import StorageError
from fdrstore.sources.addresses import is_url, without_credentials
from fdrstore.sources.decoding import decode

_RESOLVED_WHEN_USED = ("state", "url", "notify", "query", "address")


def load_config(path: Path) -> Config:
    try:
        text = decode(path.read_bytes(), None)[0]
        if mistake := next(typing_mistakes(text), None):
            raise UsageError(f"{path}, {mistake}")
        document = tomllib.loads(text)
    except FileNotFoundError:
        raise UsageError(
            f"there is no configuration at {path}. Write one with `fdrflow init`, or pass --config"
        ) from None
    except OSError as error:
        raise UsageError(f"{path} cannot be read: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, StorageError) as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from None
    return parse_config(document, path.resolve().parent, origin=str(path))


def parse_config(document: dict[str, Any], folder: Path, *, origin: str) -> Config:
    try:
        config = Config.model_validate(_named_safely(_expanded(document)), context=folder)
        check_procedures(config)
    except ValidationError as error:
        problems = "\n".join(f"{origin}: {_describe(problem)}" for problem in error.errors())
        raise UsageError(problems) from None
    except ValueError as error:
        raise UsageError(f"{origin}: {error}") from None
    return config


def _expanded(value: Any, key: str = "") -> Any:
    if isinstance(value, dict):
        return {name: _expanded(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_expanded(item, key) for item in value]
    return (
        secrets.expand(value)
        if isinstance(value, str) and key not in _RESOLVED_WHEN_USED
        else value
    )


def _named_safely(document: dict[str, Any]) -> dict[str, Any]:
    """A source is named after its path, but a URL's credentials must not be shown or stored."""
    sources = document.get("sources")
    for source in sources if isinstance(sources, list) else ():
        path = source.get("path") if isinstance(source, dict) else None
        if isinstance(path, str) and is_url(path) and without_credentials(path) != path:
            secrets.hide_passwords(path)
            source.setdefault("name", without_credentials(path))
    return document


def _describe(problem: ErrorDetails) -> str:
    parts = (f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in problem["loc"])
    place = "".join(parts).removeprefix(".")
    if place == "sources" and problem["type"] != "value_error":
        return 'a source is needed, in double brackets: [[sources]] then path = "inbox/*.csv"'
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if problem["type"] in ("model_type", "dict_type"):
        message = "should be a table of keys, such as a [section]"
    return f"{place}: {message}" if place else message

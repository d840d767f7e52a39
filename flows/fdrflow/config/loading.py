"""A configuration from `fdrflow.toml`, `--set` options or keywords. Errors name the key."""

import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from fdrflow.config import secrets
from fdrflow.config.answers import with_answers
from fdrflow.config.keys import RESULTS, Config, Family, ReadSettings
from fdrflow.config.removed_keys import refuse_in_file, refuse_in_options
from fdrflow.config.settings import check_procedures, settings_for
from fdrflow.model.errors import FamilyError, StorageError, UsageError
from fdrflow.model.fields import NAMES
from fdrflow.model.wording import suggestion
from fdrstore.sources.delimited import decode
from fdrstore.sources.listing import is_url, without_credentials

PROJECT_BLOCK = "fdrflow-project"
NO_SOURCE = 'a source is needed, in double brackets: [[sources]] then path = "inbox/*.csv"'
_RESOLVED_WHEN_USED = ("state", "url", "notify", "query", "address", "api_key")

_LONG_STRING = re.compile(r"^[^#\n]*?(\"\"\"|''').*?\1", re.DOTALL | re.MULTILINE)
_PATH = re.compile(r'\s*path\s*=\s*"([^"]*)"\s*(#.*)?')
_MEANT_ESCAPE = re.compile(r"\\(\\|u[\da-fA-F]{4}|U[\da-fA-F]{8})")
_HEADING = re.compile(r"\s*(\[\[?)\s*(families|teams|metrics)\s*\.([^\"'\[\]]+)(\]\]?)\s*(#.*)?")

_NEEDS_A_RUN = {"notify", "discoveries_only", "expectations", "announce_within_days"}
_NEEDS_A_RUN |= {"register", "overdue_days"}
_TOP_LEVEL = {"timezone", "limits", "metrics"}
_TEXT = {
    "family",
    "sheet",
    "json_path",
    "version",
    "encoding",
    "columns",
    "baseline",
    "snapshot",
    "filter",
}


def config_path(given: str | PathLike[str]) -> Path:
    """Return what names the same configuration from any folder."""
    path = Path(given)
    return path if project_block(path) else path.expanduser().absolute()


def project_block(path: Path) -> str | None:
    """Return the name of the Prefect block that stands in place of a file, if one does."""
    found = re.fullmatch(rf"prefect-block:/+{PROJECT_BLOCK}/([^/]+)", path.as_posix())
    return found[1] if found else None


def load_config(path: Path) -> Config:
    if name := project_block(path):
        block = secrets.block_data(f"{PROJECT_BLOCK}/{name}")
        return config_of_block(block["config"], block.get("folder"), f"the block {name!r}")
    try:
        text = decode(path.read_bytes(), None)[0]
    except FileNotFoundError:
        raise UsageError(
            f"there is no configuration at {path}. Write one with `fdrflow init`, or pass --config"
        ) from None
    except OSError as error:
        raise UsageError(f"{path} cannot be read: {error.strerror}") from None
    except StorageError as error:
        raise UsageError(f"{path} is not valid TOML: {error}") from None
    return parse_config(_document(text, str(path)), path.resolve().parent, origin=str(path))


def config_of_block(text: str, folder: str | None, origin: str) -> Config:
    """Parse a block's configuration, and refuse relative paths unless it names a folder.

    A worker's own folder is deleted after each run, and a ledger in it would be too.
    """
    config = parse_config(_document(text, origin), Path(folder or "/"), origin=origin)
    places = [config.state] if config.warehouse.block else [config.state, config.warehouse.url]
    paths = [config.report.path, *(source.path for source in config.sources)]
    is_relative = any(re.match(r"\w+:///(?![/~$]|\w:)", url) for url in places) or any(
        path and not (is_url(path) or Path(path).expanduser().is_absolute()) for path in paths
    )
    if (is_relative or folder) and not Path(folder or "").is_absolute():
        raise UsageError(
            f"{origin} needs an absolute `folder`, since its ledger, its warehouse, its report or "
            "a source is a relative path"
        )
    return config


def _document(text: str, origin: str) -> dict[str, Any]:
    if mistake := next(_typing_mistakes(text), None):
        raise UsageError(f"{origin}, {mistake}")
    try:
        document = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise UsageError(f"{origin} is not valid TOML: {error}") from None
    refuse_in_file(document, text, origin)
    return document


def parse_config(document: dict[str, Any], folder: Path, *, origin: str) -> Config:
    try:
        config = Config.model_validate(
            _named_safely(_expanded(with_answers(document))), context=folder
        )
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
    """Name each source whose URL has credentials without them, as names are shown and stored."""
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
        return NO_SOURCE
    message = problem["msg"].removeprefix("Value error, ").replace("Input should", "should")
    if problem["type"] in ("model_type", "dict_type"):
        message = "should be a table of keys, such as a [section]"
    return f"{place}: {message}" if place else message


def _typing_mistakes(text: str) -> Iterator[str]:
    outside_strings = _LONG_STRING.sub(lambda found: "\n" * found[0].count("\n"), text)
    for number, line in enumerate(outside_strings.split("\n"), 1):
        if mistake := _backslashes(line) or _unquoted_name(line):
            yield f"line {number}: {mistake}"


def _backslashes(line: str) -> str | None:
    found = _PATH.fullmatch(line)
    if not found or "\\" not in _MEANT_ESCAPE.sub("", found[1]):
        return None
    path = found[1].replace("\\", "/")
    return (
        'between double quotes a backslash starts a special character, as in "\\n". '
        f'Write: path = "{path}"'
    )


def _unquoted_name(line: str) -> str | None:
    if not (found := _HEADING.fullmatch(line)):
        return None
    opening, section, keys, closing, _ = found.groups()
    parts = [part.strip() for part in keys.split(".")]
    own_keys = Family.keys() if section == "families" else ()
    end = next(
        (place for place, part in enumerate(parts) if place and part in own_keys), len(parts)
    )
    name = ".".join(parts[:end])
    if re.fullmatch(r"[A-Za-z0-9_-]*", name):
        return None
    heading = ".".join([section, f'"{name}"', *parts[end:]])
    return (
        "a name needs quotes if it has more than the letters A to Z, digits, - and _. "
        f"Write: {opening}{heading}{closing}"
    )


def config_for(settings: Mapping[str, object]) -> Config:
    """Build a configuration from the keys of a family or a source. None leaves a key out."""
    source: dict[str, Any] = {"name": RESULTS}
    defaults: dict[str, Any] = {}
    document: dict[str, Any] = {"sources": [source], "defaults": defaults}
    homes = (
        dict.fromkeys(Family.keys() - _NEEDS_A_RUN, defaults)
        | dict.fromkeys(ReadSettings.keys(), source)
        | dict.fromkeys(_TOP_LEVEL, document)
    )
    refuse_in_options(settings)
    for key, value in settings.items():
        if key not in homes:
            raise UsageError(f"there is no setting {key!r}{suggestion(key, homes)}")
        if value is not None:
            homes[key][key] = _plain(value)
    try:
        config = parse_config(document, Path.cwd(), origin="the options")
        settings_for(config, "", None)
    except (UsageError, FamilyError) as error:
        text = str(error)
        for place in ("the options: ", "defaults: ", "defaults.", "sources[1]."):
            text = text.replace(place, "")
        raise UsageError(text) from None
    return config


def parse_assignments(assignments: Iterable[str]) -> dict[str, Any]:
    """Return the settings of `--set KEY=VALUE` texts, in which a key may be dotted."""
    settings: dict[str, Any] = {}
    for assignment in assignments:
        dotted, equals, text = assignment.partition("=")
        if not equals:
            raise UsageError(f"--set {assignment}: write KEY=VALUE")
        key, _, inner = dotted.strip().partition(".")
        as_text = (key in _TEXT or inner in NAMES) and not text.lstrip().startswith(("{", "["))
        value = text.strip().strip('"') if as_text else _value(text)
        # A metric's name may hold dots itself.
        *path, last = key, *filter(None, inner.rsplit(".", 1) if key == "metrics" else [inner])
        table = settings
        for name in path:
            if not isinstance(table := table.setdefault(name.strip('"'), {}), dict):
                raise UsageError(f"--set {assignment}: {name} is already set")
        table[last] = value
    return settings


def _value(text: str) -> object:
    if text == r"\t":  # A shell leaves it as typed.
        return "\t"
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        try:
            return float(text)  # TOML wants a digit before the point.
        except ValueError:
            return text


def _plain(value: Any) -> object:
    """Return a keyword's value as TOML would give it, which NumPy's scalars and tuples are not."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, tuple):
        return list(value)
    return value.tolist() if hasattr(value, "tolist") else value

"""A configuration for one file or frame, made of `--set` options or of keywords."""

import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from fdrflow.config.loading import parse_config
from fdrflow.config.model import Config, Family
from fdrflow.config.settings import settings_for
from fdrflow.config.sources import RESULTS, Reading
from fdrflow.domain.errors import FamilyError, UsageError
from fdrflow.domain.fields import NAMES
from fdrflow.domain.wording import suggestion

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


def config_for(settings: Mapping[str, object]) -> Config:
    """Build a configuration from the keys of a family or a source. None leaves a key out."""
    source: dict[str, Any] = {"name": RESULTS}
    defaults: dict[str, Any] = {}
    document: dict[str, Any] = {"sources": [source], "defaults": defaults}
    homes = (
        dict.fromkeys(Family.keys() - _NEEDS_A_RUN, defaults)
        | dict.fromkeys(Reading.keys(), source)
        | dict.fromkeys(_TOP_LEVEL, document)
    )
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

"""A configuration made of command-line options."""

import tomllib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from fdrflow.config.loading import parse_config
from fdrflow.config.model import Config, Family
from fdrflow.config.settings import settings_for
from fdrflow.config.sources import Reading
from fdrflow.domain.errors import FamilyError, UsageError
from fdrflow.domain.fields import NAMES
from fdrflow.domain.wording import suggestion

_NEEDS_A_RUN = {"notify", "discoveries_only", "expectations"}


def config_for(path: Path, assignments: Iterable[str], **options: object) -> Config:
    """Build a configuration from `--set KEY=VALUE` texts and from options that are not None."""
    source: dict[str, Any] = {"path": str(path)}
    defaults: dict[str, Any] = {}
    document: dict[str, Any] = {"sources": [source], "defaults": defaults}
    sections = {"timezone": document, "limits": document}
    homes = (
        dict.fromkeys(Family.keys() - _NEEDS_A_RUN, defaults)
        | dict.fromkeys(Reading.keys(), source)
        | sections
    )
    for assignment in assignments:
        dotted, equals, text = assignment.partition("=")
        key, _, inner = dotted.strip().partition(".")
        if not equals or key not in homes:
            fault = (
                f"there is no key {key!r}{suggestion(key, homes)}" if equals else "write KEY=VALUE"
            )
            raise UsageError(f"--set {assignment}: {fault}")
        as_text = key in ("family", "sheet", "version", "encoding", "columns") or inner in NAMES
        as_text = as_text and not text.lstrip().startswith("{")
        value = text.strip().strip('"') if as_text else _value(text)
        if inner and not isinstance(homes[key].setdefault(key, {}), dict):
            raise UsageError(f"--set {assignment}: {key} is already set")
        homes[key][key] = homes[key][key] | {inner: value} if inner else value
    defaults |= {key: value for key, value in options.items() if value is not None}
    try:
        config = parse_config(document, Path.cwd(), origin="the options")
        settings_for(config, "", None)
    except (UsageError, FamilyError) as error:
        text = str(error)
        for place in ("the options: ", "defaults: ", "defaults.", "sources[1]."):
            text = text.replace(place, "")
        raise UsageError(text) from None
    return config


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

"""Every command with its usage line, from the definitions that `--help` prints."""

import inspect
from enum import EnumType
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import typer

from docs.generate.markup import code, paragraphs
from fdrflow.cli.main import app

_PLACEHOLDERS = {int: "N", float: "NUMBER", Path: "FILE"}


def reference() -> str:
    commands = typer.main.get_command(app).commands
    return paragraphs(*(_section(name, command) for name, command in commands.items()))


def _section(name: str, command: Any) -> str:
    hints = get_type_hints(inspect.unwrap(command.callback))
    usage = ["fdrflow", name]
    for parameter in command.params:
        if not parameter.hidden:
            spelling = _spelling(parameter, _plain(hints[parameter.name]))
            usage.append(spelling if parameter.required else f"[{spelling}]")
    return paragraphs(f"## `{name}`", inspect.cleandoc(command.help), code(" ".join(usage)))


def _plain(hint: Any) -> Any:
    """Return the `str` of `list[str] | None`."""
    return _plain(get_args(hint)[0]) if get_origin(hint) not in (None, Literal) else hint


def _spelling(parameter: Any, kind: type) -> str:
    choices = "|".join(kind if isinstance(kind, EnumType) else get_args(kind))
    if parameter.param_type_name == "argument":
        return choices or (parameter.metavar or parameter.name.upper()).strip("[]")
    flag = parameter.opts[0]
    if parameter.is_flag:
        return "|".join([flag, *parameter.secondary_opts])
    value = choices or parameter.metavar or _PLACEHOLDERS.get(kind, flag.lstrip("-").upper())
    return f"{flag} {value}"

"""Every command and option, from the definitions that `--help` prints."""

import inspect
from enum import EnumType
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import typer

from docs.generate.markup import code, paragraphs, table
from fdrflow.cli.main import app

_PLACEHOLDERS = {int: "N", float: "NUMBER", Path: "FILE"}


def reference() -> str:
    commands = typer.main.get_command(app).commands
    summaries = [[f"[`{name}`](#{name})", one.short_help] for name, one in commands.items()]
    return paragraphs(
        table(["Command", "What it does"], summaries),
        *(_section(name, command) for name, command in commands.items()),
    )


def _section(name: str, command: Any) -> str:
    hints = get_type_hints(inspect.unwrap(command.callback))
    usage, rows = ["fdrflow", name], []
    for one in command.params:
        kind = _plain(hints[one.name])
        if one.required or one.param_type_name == "argument":
            usage.append(_spelling(one, kind))
        if meaning := _meaning(one, kind):
            rows.append([code(_spelling(one, kind)), meaning])
    return paragraphs(
        f"## `{name}`",
        code(" ".join(usage)),
        inspect.cleandoc(command.help),
        table(["Argument", "Meaning"], rows) if rows else "",
    )


def _plain(hint: Any) -> Any:
    """Return the `str` of `list[str] | None`."""
    return _plain(get_args(hint)[0]) if get_origin(hint) not in (None, Literal) else hint


def _spelling(parameter: Any, kind: type) -> str:
    if parameter.param_type_name == "argument":
        name = (parameter.metavar or parameter.name.upper()).strip("[]")
        return name if parameter.required else f"[{name}]"
    flag = parameter.opts[0]
    value = parameter.metavar or _PLACEHOLDERS.get(kind, flag.lstrip("-").upper())
    return flag if parameter.is_flag else f"{flag} {value}"


def _meaning(parameter: Any, kind: type) -> str:
    sentences = [parameter.help or ""]
    if choices := list(kind) if isinstance(kind, EnumType) else get_args(kind):
        sentences.append(f"One of {code(*choices)}.")
    if parameter.default is not None and parameter.default is not False:
        sentences.append(f"The default is `{parameter.default}`.")
    return " ".join(sentences).strip()

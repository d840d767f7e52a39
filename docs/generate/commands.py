"""Every command and option, from the definitions that `--help` prints."""

import inspect
from collections import Counter
from enum import EnumType
from pathlib import Path
from typing import Any, Literal, get_args, get_origin, get_type_hints

import typer

from docs.generate.markup import code, paragraphs
from fdrflow.cli.main import app

_PLACEHOLDERS = {int: "N", float: "NUMBER", Path: "FILE"}


def reference() -> str:
    """An option that means the same to several commands is described once."""
    commands = typer.main.get_command(app).commands
    described = {name: _arguments(command) for name, command in commands.items()}
    uses = Counter(row for rows in described.values() for row in rows.items())
    shared = [row for row, count in uses.items() if count > 1]
    return paragraphs(
        *(_section(name, commands[name], rows, shared) for name, rows in described.items()),
        "## Shared options",
        _listed(shared),
    )


def _arguments(command: Any) -> dict[str, str]:
    hints = get_type_hints(inspect.unwrap(command.callback))
    kinds = ((parameter, _plain(hints[parameter.name])) for parameter in command.params)
    return {_spelling(parameter, kind): _meaning(parameter, kind) for parameter, kind in kinds}


def _listed(rows: list[tuple[str, str]]) -> str:
    return "\n".join(f"- {code(name)}: {meaning}" for name, meaning in rows if meaning)


def _section(name: str, command: Any, rows: dict[str, str], shared: list[tuple[str, str]]) -> str:
    pairs = zip(command.params, rows, strict=True)
    usage = [text for pair, text in pairs if pair.required or pair.param_type_name == "argument"]
    common = [
        f"[{row[0].split()[0]}]" for row in rows.items() if row in shared and row[0] not in usage
    ]
    return paragraphs(
        f"## `{name}`",
        code(" ".join(["fdrflow", name, *usage, *common])),
        inspect.cleandoc(command.help),
        _listed([row for row in rows.items() if row not in shared]),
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
    if parameter.default not in (None, "") and parameter.default is not False:
        sentences.append(f"Default: `{parameter.default}`.")
    return " ".join(sentences).strip()

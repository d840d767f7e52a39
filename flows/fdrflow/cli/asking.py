"""Putting a question about an export to the person at the terminal."""

import sys
from collections.abc import Mapping
from typing import Any

import typer

from fdrflow.model.wording import printable
from fdrflow.read.questions import BLANK, Question


def ask(question: Question) -> Mapping[str, Any] | None:
    """Return the keys of the answer, or None if there is no terminal or it is left for later."""
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        return None
    options = {str(number): option for number, option in enumerate(question.options, 1)}
    print(printable(question.text))
    for number, option in options.items():
        print(printable(f"  {number}. {option.meaning[0].upper()}{option.meaning[1:]}"))
    while True:
        reply = typer.prompt("Its number, or Enter to answer later", "", show_default=False).strip()
        if not reply or reply in options:
            break
    answer = _filled(options[reply].keys) if reply else None
    print()
    return answer


def _filled(keys: Mapping[str, Any]) -> dict[str, Any]:
    filled = dict(keys)
    for key, value in keys.items():
        if isinstance(value, Mapping):
            filled[key] = _filled(value)
        elif value == BLANK:
            filled[key] = typer.prompt(printable(f"  {key}"))
    return filled

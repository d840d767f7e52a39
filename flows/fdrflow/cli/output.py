"""Data goes to standard output, and everything else to standard error."""

import json
import re
import shutil
import sys
import textwrap
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from itertools import zip_longest
from typing import Any

from fdrflow.cli.options import Format
from fdrflow.model.wording import for_spreadsheet, printable, threshold_text

# A spreadsheet may split at any of these, and `csv.writer` leaves the last three bare.
_NEEDS_QUOTES = re.compile(r'[,"\n\r;\t]')
_UNLIMITED_WIDTH = 100_000
# The columns that may be wrapped, and to how narrow a width.
_PROSE = {"reason": 30, "guarantee": 14, "dependence": 20, "parameters": 20}


def say(text: str) -> None:
    """Tell the user something that is not data."""
    sys.stdout.flush()  # In a log that has both streams, this must follow what came before.
    print("\n".join(map(printable, text.split("\n"))), file=sys.stderr, flush=True)


def show(text: str) -> None:
    """Print a digest or a summary at once, set apart from what follows."""
    print(text, end="\n\n", flush=True)


@contextmanager
def progress() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows the current step, on a terminal only."""
    from rich.console import Console

    console = Console(stderr=True)
    if not console.is_terminal:
        yield lambda step: None
        return
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    # On the same terminal, a digest must go above the spinner rather than after it.
    shared = sys.stdout.isatty()
    console.soft_wrap = True
    with Progress(*columns, console=console, transient=True, redirect_stdout=shared) as bar:
        task = bar.add_task("Starting")
        yield lambda step: bar.update(task, description=printable(step))


def listing(
    rows: Iterable[Mapping[str, Any]],
    columns: Sequence[str],
    form: Format,
    *,
    table_columns: Sequence[str] | None = None,
) -> None:
    """Print rows. A table shows only `table_columns`, less those that are empty throughout."""
    if form is Format.CSV:
        print(*columns, sep=",")
        sys.stdout.writelines(",".join([_csv_cell(row[n]) for n in columns]) + "\n" for row in rows)
    elif form is Format.JSON:
        opening = "["
        for row in rows:
            print(opening, as_json({name: row[name] for name in columns}), sep="\n", end="")
            opening = ","
        print("[]" if opening == "[" else "\n]")
    else:
        _table(list(rows), table_columns or columns)


def as_json(value: object, indent: int | None = None) -> str:
    return json.dumps(value, default=datetime.isoformat, indent=indent)


def _csv_cell(value: object) -> str:
    if isinstance(value, str):
        text = for_spreadsheet(printable(value) if sys.stdout.isatty() else value)
    elif isinstance(value, dict | list | bool):
        text = as_json(value)
    else:
        return (
            value.isoformat()
            if isinstance(value, datetime)
            else ""
            if value is None
            else str(value)
        )
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text


def _table(rows: list[Mapping[str, Any]], columns: Sequence[str]) -> None:
    """Only prose is wrapped: a number or a name that is cut would be misread."""
    shown = [name for name in columns if any(row[name] not in (None, "") for row in rows)]
    cells = {name: [_table_cell(name, row[name]) for row in rows] for name in shown}
    widest = {name: max(map(_width, [name, *cells[name]])) for name in shown}
    narrowest = {
        name: min(widest[name], _PROSE.get(name) or max(map(_width, name.split("_") + values)))
        for name, values in cells.items()
    }
    room = shutil.get_terminal_size().columns if sys.stdout.isatty() else _UNLIMITED_WIDTH
    spare = room + 2 - sum(width + 2 for width in narrowest.values())
    if spare < 0 or not shown:
        _records(cells, room)
        return
    numeric = {n for n in shown if all(isinstance(row[n], int | float | None) for row in rows)}
    widths = {}
    for name in shown:
        widths[name] = min(widest[name], narrowest[name] + spare)
        spare -= widths[name] - narrowest[name]

    def padded(name: str, text: str) -> str:
        gap = " " * (widths[name] - _width(text))
        return gap + text if name in numeric else text + gap

    def print_row(columns: Iterable[list[str]]) -> None:
        for line in zip_longest(*columns, fillvalue=""):
            print("  ".join(map(padded, shown, line)).rstrip())

    # Not Rich's table, which takes a millisecond for each row and slows every command's start.
    headings = [[name] if len(name) <= widths[name] else name.split("_") for name in shown]
    print_row([""] * (max(map(len, headings)) - len(one)) + one for one in headings)
    stroke = "─" if (sys.stdout.encoding or "utf-8").lower().startswith("utf") else "-"
    print(stroke * (sum(widths.values()) + 2 * len(widths) - 2))
    for row in zip(*cells.values(), strict=True):
        print_row(map(_wrapped, row, widths.values()))


def _wrapped(text: str, width: int) -> list[str]:
    lines, letters = [text], width
    while max(map(_width, lines), default=0) > width:  # Some letters take two columns.
        lines, letters = textwrap.wrap(text, letters, break_on_hyphens=False), letters - 1
    return lines


def _width(text: str) -> int:
    """Count the columns that a text takes on a terminal."""
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def _records(cells: Mapping[str, list[str]], room: int) -> None:
    """Print each row as labelled values, where the terminal is too narrow for columns."""
    for values in zip(*cells.values(), strict=True):
        lines = [""]
        for field in (f"{name}: {text}" for name, text in zip(cells, values, strict=True) if text):
            if lines[-1] and _width(f"{lines[-1]}  {field}") > room:
                lines.append("")
            lines[-1] += f"  {field}" if lines != [""] else field
        print("\n".join(lines))


def _table_cell(column: str, value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return threshold_text(value) if column.endswith("threshold") else f"{value:.3g}"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, datetime):
        return f"{value.astimezone(UTC):%Y-%m-%d %H:%M}Z".removesuffix(" 00:00Z")
    return printable(str(value))

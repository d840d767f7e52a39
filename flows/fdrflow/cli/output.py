"""Data goes to standard output, and everything else to standard error."""

import json
import re
import shutil
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from datetime import UTC, datetime
from typing import Any

from fdrflow.cli.options import Format
from fdrflow.model.wording import for_spreadsheet, printable, threshold_text

# A spreadsheet may split at any of these, and `csv.writer` leaves the last three bare.
_NEEDS_QUOTES = re.compile(r'[,"\n\r;\t]')
# The columns that may be wrapped, and to how narrow a width.
_PROSE = {
    "reason": 24,
    "lift": 10,
    "holdout": 16,
    "guarantee": 14,
    "dependence": 20,
    "parameters": 20,
}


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


def terminal_width() -> int | None:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else None


def listing(
    rows: Iterable[Mapping[str, Any]],
    columns: Sequence[str],
    form: Format,
    *,
    table_columns: Sequence[str] | None = None,
    spare: Sequence[str] = (),
) -> None:
    """Print rows.

    A table shows only `table_columns`, less those that are empty throughout. It gives up the
    `spare` ones in turn, if that makes it fit the terminal.
    """
    if form is Format.CSV:
        print(*columns, sep=",")
        lines = (",".join([_csv_cell(row[name]) for name in columns]) for row in rows)
        sys.stdout.writelines(f"{line}\n" for line in lines)
    elif form is Format.JSON:
        opening = "["
        for row in rows:
            print(opening, as_json({name: row[name] for name in columns}), sep="\n", end="")
            opening = ","
        print("[]" if opening == "[" else "\n]")
    else:
        names = table_columns or columns
        _table([{name: row[name] for name in names} for row in rows], names, spare)


def as_json(value: object, indent: int | None = None) -> str:
    return json.dumps(value, default=datetime.isoformat, indent=indent)


def _csv_cell(value: object) -> str:
    if isinstance(value, str):
        text = for_spreadsheet(printable(value) if sys.stdout.isatty() else value)
    elif isinstance(value, dict | list | bool):
        text = as_json(value)
    elif isinstance(value, datetime):
        return value.isoformat()
    else:
        return "" if value is None else str(value)
    return '"{}"'.format(text.replace('"', '""')) if _NEEDS_QUOTES.search(text) else text


def _table(rows: list[Mapping[str, Any]], names: Sequence[str], spare: Sequence[str]) -> None:
    from fdrflow.reports.tabular import TableColumn, table_text, widths_within

    columns = [
        TableColumn(
            name,
            [_table_cell(name, row[name]) for row in rows],
            is_numeric=all(isinstance(row[name], int | float | None) for row in rows),
            wraps_to=_PROSE.get(name),
        )
        for name in names
        if any(row[name] not in (None, "") for row in rows)
    ]
    width = terminal_width()
    is_unicode = (sys.stdout.encoding or "utf-8").lower().startswith("utf")
    shown = columns
    if width:
        fewer = ([c for c in columns if c.heading not in spare[:n]] for n in range(len(spare) + 1))
        shown = next((some for some in fewer if widths_within(some, width)), columns)
    if shown:
        print(table_text(shown, width, rule="─" if is_unicode else "-"))
    if left_out := [column.heading for column in columns if column not in shown]:
        say(f"A wider terminal, or --format csv, also shows {', '.join(left_out)}.")


def _table_cell(column: str, value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return (
            threshold_text(value) if column.endswith(("threshold", "p_needed")) else f"{value:.3g}"
        )
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, datetime):
        return f"{value.astimezone(UTC):%Y-%m-%d %H:%M}Z".removesuffix(" 00:00Z")
    return printable(str(value))

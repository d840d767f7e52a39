"""One experiment in a few lines: what to do and why, how its arms did, and what people did."""

import textwrap
from collections.abc import Iterable, Iterator

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.model.actions import action_text
from fdrflow.model.names import experiment_key, stored_name
from fdrflow.model.records import Retraction, Standing
from fdrflow.model.sentences import lift, retraction_text
from fdrflow.model.wording import printable, shortened, storable
from fdrflow.read.cells import parse_name
from fdrflow.reports.arms import ArmLine, lines_of
from fdrflow.reports.decision_detail import Paragraph, details
from fdrflow.reports.lookup import not_found, stored_experiment
from fdrflow.reports.tabular import TableColumn, table_text
from fdrstore.ledger import retractions, standings
from fdrstore.ledger.database import Connection

_MOST_LINES, _MOST_ACTIONS = 20, 3
_HEADINGS = "arm", "metric", "change", "interval", "p", "note"


def explain(
    config: Config, name: str, family: str | None, *, verbose: bool, width: int | None = None
) -> str:
    """Tell of each experiment with this name. With no `width`, each paragraph is one line."""
    name, family = parse_name(storable(name)), family and stored_name(family)
    key, parts = experiment_key(name), []
    with open_ledger(config).read() as connection:
        found = {
            names: standing
            for names, standing in sorted(standings.by_names(connection, [key]).items())
            if family in (None, standing.family)
        }
        taken_back = sorted(retractions.of_keys(connection, [key]), key=lambda r: r.retracted_at)
        for standing in found.values():
            experiment = stored_experiment(connection, config, standing)
            earlier = [r for r in taken_back if found.get((r.family, r.experiment_id)) is standing]
            parts.append(_filled([_title(standing), standing.reason], width))
            if experiment:
                parts.append(_table(lines_of(experiment, standing), width, verbose=verbose))
            parts.append(_filled(_events(connection, standing, earlier, verbose=verbose), width))
            if experiment and verbose:
                parts.append(_labelled(details(connection, config, experiment, standing), width))
        for names, last in {(r.family, r.experiment_id): r for r in taken_back}.items():
            if names not in found and family in (None, last.family):
                gone = "Taken back: it has no verdict until a run reads it again."
                parts.append(_filled([_title(last), gone, retraction_text(last)], width))
        if not parts:
            raise not_found(connection, name, family)
    if found and not verbose:
        parts.append("For its threshold, its guarantee and its audit trail, add --verbose.")
    return "\n\n".join(filter(None, parts))


def _title(record: Standing | Retraction) -> str:
    team = f", team {record.team}" if record.team else ""
    return f"{record.experiment_id} (family {record.family}{team})"


def _events(
    connection: Connection, standing: Standing, earlier: list[Retraction], *, verbose: bool
) -> Iterator[str]:
    """Yield what was taken back, and what people did."""
    if not verbose:
        earlier = [retraction for retraction in earlier if retraction.verdict != "inconclusive"][
            -1:
        ]
    yield from map(retraction_text, earlier)
    done = [
        action
        for action in standings.actions_on(connection, [standing.experiment_key])
        if (action.family, action.experiment_id) == (standing.family, standing.experiment_id)
    ]
    yield from map(action_text, done if verbose else done[-_MOST_ACTIONS:])
    if standing.is_open:
        since = " since that changed" if done else ""
        yield f"Nobody has acted on it{since}. Say what you did with `fdrflow resolve`."


def _filled(texts: Iterable[str], width: int | None) -> str:
    lines = map(printable, texts)
    return "\n".join(textwrap.fill(line, width) if width else line for line in lines)


def _labelled(paragraphs: Iterable[Paragraph], width: int | None) -> str:
    lines = [f"  {label:<10} {printable(text)}" for label, text in paragraphs]
    if width:
        wrapper = textwrap.TextWrapper(width, subsequent_indent=" " * 13, break_on_hyphens=False)
        lines = list(map(wrapper.fill, lines))
    return "\n".join(lines)


def _table(lines: list[ArmLine], width: int | None, *, verbose: bool) -> str:
    if not lines:
        return ""
    shown = lines if verbose else lines[:_MOST_LINES]
    columns = [
        TableColumn(heading, cells, wraps_to=12 if heading == "note" else None)
        for heading, cells in zip(_HEADINGS, zip(*map(_cells, shown), strict=True), strict=True)
        if any(cells)
    ]
    text = table_text(columns, width and width - 2)
    if left_out := len(lines) - len(shown):
        text += f"\n… and {left_out:,} more"
    if any(line.low is not None for line in shown):
        key = "Intervals are 95%."
        if any(line.margin for line in shown):
            key += " One with a margin ends at the bound that was tested."
        text += f"\n{_filled([key], width and width - 2)}"
    return textwrap.indent(text, "  ")


def _cells(line: ArmLine) -> tuple[str, ...]:
    def spelled(size: float | None) -> str:
        return "" if size is None else lift(size, is_relative=line.is_relative)

    role = "" if line.role == "primary" else line.role
    margin = f"margin {spelled(line.margin)}" if line.margin else ""
    return (
        shortened(printable(line.variant), 30),
        shortened(printable(line.metric), 40),
        line.lift,
        "" if line.low is None else f"{spelled(line.low)} to {spelled(line.high)}",
        line.p_value,
        ", ".join(filter(None, (role, margin, line.remark))),
    )

"""One experiment in a few lines: what to do and why, how its arms did, and what people did."""

import textwrap
from collections.abc import Iterator

from fdrflow.config.databases import open_ledger
from fdrflow.config.keys import Config
from fdrflow.deciding.standings import Assessor
from fdrflow.model.actions import action_text
from fdrflow.model.errors import UsageError
from fdrflow.model.names import experiment_key, stored_name
from fdrflow.model.reasons import Code
from fdrflow.model.records import Experiment
from fdrflow.model.sentences import WHY_NOT_A_WIN, retraction_text
from fdrflow.model.standing import Assessment
from fdrflow.model.wording import printable, quoted, shortened, storable
from fdrflow.read.cells import parse_name
from fdrflow.reports.arms import Line, lines_of
from fdrflow.reports.impact import signed
from fdrflow.reports.trail import as_text, owned, trail
from fdrstore.ledger import evidence, history
from fdrstore.ledger.database import Connection

_MOST_LINES, _MOST_ACTIONS = 20, 3
_HEADINGS = "arm", "metric", "change", "95% interval", "p", ""


def explain(
    config: Config, name: str, family: str | None, *, verbose: bool, width: int | None = None
) -> str:
    """With no `width`, each paragraph is one line."""
    name, family = parse_name(storable(name)), family and stored_name(family)
    with open_ledger(config).read() as connection:
        key, assessor = experiment_key(name), Assessor(connection, config)
        whole = evidence.experiments_of(connection, [key]).get(key, Experiment())
        found = [one for one in assessor.assess(whole) if family in (None, one.standing.family)]
        found.sort(key=lambda one: (one.standing.family, one.standing.experiment_id))
        parts = [
            part for one in found for part in _parts(one, whole, assessor, width, verbose=verbose)
        ]
        if verbose or not parts:
            parts.append(as_text(trail(config, connection, whole, found, family), width))
        else:
            parts.append("For its budget, its guarantee and its audit trail, add --verbose.")
        if not any(parts):
            raise not_found(connection, name, family)
    return "\n\n".join(filter(None, parts))


def not_found(connection: Connection, name: str, family: str | None) -> UsageError:
    similar = [] if family else history.ids_containing(connection, name, 5)
    place = f"the family {quoted(family)}" if family else "the ledger"
    hint = (
        f"Did you mean {' or '.join(map(quoted, similar))}?"
        if similar
        else "No run has read a row of it yet."
    )
    return UsageError(f"{place} has no experiment {quoted(name)}. {hint}")


def _parts(
    found: Assessment, whole: Experiment, assessor: Assessor, width: int | None, *, verbose: bool
) -> Iterator[str]:
    def filled(*texts: str) -> str:
        lines = (printable(text) for text in texts)
        return "\n".join(textwrap.fill(line, width) if width else line for line in lines)

    standing = found.standing
    yield filled(
        owned(standing.experiment_id, standing), standing.reason if verbose else found.headline
    )
    lines = lines_of(found, assessor.settings_at(standing.family, found.lead and found.lead.epoch))
    shown = lines if verbose else lines[:_MOST_LINES]
    yield _table(shown) + f"\n  … and {len(lines) - len(shown):,} more" * (lines != shown)
    if standing.reason_code == Code.NEAR_MISS and not verbose:
        yield filled(WHY_NOT_A_WIN)
    undone = [
        one for one in whole.retractions if one.family == standing.family and one.is_conclusive
    ]
    if undone and not verbose:
        yield filled(retraction_text(max(undone, key=lambda one: one.retracted_at)))
    done = [action_text(one) for one in found.actions[0 if verbose else -_MOST_ACTIONS :]]
    if standing.is_open:
        done.append(
            f"Nobody has acted on it{' since that changed' * bool(done)}. Say what you did with "
            "`fdrflow resolve`."
        )
    yield filled(*done)


def _table(lines: list[Line]) -> str:
    rows = [_HEADINGS, *map(_cells, lines)]
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join(f"  {'  '.join(row)}".rstrip() for row in zip(*padded, strict=True))


def _cells(one: Line) -> tuple[str, ...]:
    def spelled(number: float | None) -> str:
        if number is None:
            return ""
        return f"{100 * number:+.3g}%" if one.is_relative else signed(number)

    role = [one.role] * (one.role != "primary") + [f"margin {spelled(one.margin)}"] * bool(
        one.margin
    )
    return (
        shortened(printable(one.variant), 30),
        shortened(printable(one.metric), 40),
        spelled(one.effect),
        "" if one.low is None else f"{spelled(one.low)} to {spelled(one.high)}",
        "" if one.p_value is None else f"{one.p_value:.2g}",
        ", ".join(filter(None, (*role, one.remark))),
    )

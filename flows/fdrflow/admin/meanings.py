"""Which of an export's unplaced columns could change a verdict, judging by what they hold."""

import re
from collections.abc import Iterator, Set

from fdrflow.config.keys import ReadSettings
from fdrflow.model.fields import FIELDS, ROLES
from fdrflow.model.metrics import doubt_if_unstated
from fdrflow.model.names import name_key
from fdrflow.read.baselines import Sureness, sureness_of
from fdrflow.read.cells import parse_flag
from fdrflow.read.contents import Column
from fdrflow.read.headers import header_key
from fdrflow.read.questions import Option, Question, as_looks, as_parts, mapping
from fdrflow.read.timing import names_a_status
from fdrflow.read.traits import names_a_direction

_FLAG_MEANINGS = {
    "failed_check": "true marks a result that failed a check, and needs review",
    "is_baseline": "true marks the control",
    "is_primary": "true marks the primary metric",
    "higher_is_better": "true says that a rise is good",
    "lower_is_better": "true says that a fall is good",
}
_LOOK_HEADINGS = re.compile(r"asof|snapshot|through")
_METRIC_HEADINGS = re.compile(r"(kpi|measure|goal|indicator|event|metric)(name|key)?")
_METRIC_WORDS = re.compile(r"conversion|revenue|retention|purchases|orders|rate$|peruser")
_ARM_WORDS = re.compile(r"(treatment|variant|variation|challenger)\w?")


def meanings(
    column: Column, given: Set[str], arms: Set[str], reading: ReadSettings
) -> Iterator[Option]:
    """Yield the meanings of a column that would matter.

    `given` are the fields that the table has already, and `arms` the names of its arms.
    """
    if column.is_flag:
        yield from _as_flag(column, given)
    elif column.is_time:
        if "snapshot" not in given and _LOOK_HEADINGS.search(header_key(column.name)):
            yield from as_looks(column.name, reading, totals=True, daily=True)
    elif column.is_text and column.is_label:
        for field, meaning in _as_names(column, given, arms):
            yield mapping(f"it {meaning}", **{field: column.name})


def if_it_splits(column: Column, given: Set[str], reading: ReadSettings) -> list[Option]:
    """Return what a column could mean, in a table whose rows cannot be grouped yet."""
    has_sums = given.isdisjoint(("p_value", "std_error", "ci_lower"))
    if len(column.values) + column.has_gaps < 2:
        return []
    if column.is_time and "completed_at" in given and "snapshot" not in given:
        return as_looks(column.name, reading, totals=True, daily=has_sums)
    return list(as_parts(column, given, has_sums=has_sums)) if column.is_label else []


def on_the_effect(columns: list[Column]) -> Iterator[Question]:
    """Ask which of these holds the effect, without which a p-value has no direction."""
    options = [
        mapping(f"{column} is the treatment minus the control", effect=column.name)
        for column in columns
        if column.numbers and not (column.is_time or column.is_whole)
    ]
    if options:
        none = mapping("none does, so that every discovery needs review", effect="")
        yield Question("Which column holds the effect?", [*options, none])


def _as_flag(column: Column, given: Set[str]) -> Iterator[Option]:
    # A filter takes a lone letter for a name, so it needs the column's own spelling.
    letters = {value.lower() for value in column.values}
    true, false = next((pair for pair in ("tf", "yn") if letters & set(pair)), ("true", "false"))
    yield Option("true marks rows to leave out", {"filter": {column.name: [false, ""]}})
    yield Option("true marks the only rows to keep", {"filter": {column.name: true}})
    for field, meaning in _FLAG_MEANINGS.items():
        if field not in given:
            yield mapping(meaning, **{field: column.name})
    if "variant" not in given and len(set(map(parse_flag, column.values))) > 1:
        yield mapping("it names the arm", variant=column.name)


def _as_names(column: Column, given: Set[str], arms: Set[str]) -> Iterator[tuple[str, str]]:
    heading, values = header_key(column.name), column.values
    keys = list(map(header_key, values))
    has_control = any(sureness_of(value) >= Sureness.LABELLED for value in values)
    has_arms = heading in FIELDS["variant"] or any(map(_ARM_WORDS.fullmatch, keys))
    if has_control or (has_arms and "variant" not in given):
        yield "variant", "names the row's own arm"
    if "compared_with" not in given and (has_control or set(map(name_key, values)) <= arms):
        yield "compared_with", "names the control that the row is compared with"
    if "metric" not in given and (
        _METRIC_HEADINGS.fullmatch(heading)
        or any(map(_METRIC_WORDS.search, keys))
        or any(map(doubt_if_unstated, values))
    ):
        yield "metric", "names the metric"
    if "role" not in given and any(key in ROLES for key in keys):
        yield "role", "gives the metric's role"
    if "higher_is_better" not in given and all(map(names_a_direction, values)):
        yield "higher_is_better", "says which way the metric should go"
    if "status" not in given and 2 * sum(map(names_a_status, values)) >= len(values):
        yield "status", "says whether the experiment still runs"

"""What only a person can say of a table: a question, with each meaning and the keys for it."""

from collections.abc import Iterator, Mapping, Sequence, Set
from typing import Any, NamedTuple

from fdrflow.config.answers import merged
from fdrflow.config.keys import ReadSettings
from fdrflow.model.errors import SettingNeededError
from fdrflow.model.wording import quoted
from fdrflow.read.contents import Column, Outline
from fdrflow.read.headers import header_key, pasteable

BLANK = "…"
"""Stands in an option's keys for a name that the user must write."""

EVERYONE = ("all", "overall", "total", "grandtotal", "allusers", "everyone", "global")
"""What the segment is called that holds all the others."""
_MOST_VALUES = 5


class Option(NamedTuple):
    """An answer to a question. `meaning` can follow "If", and `keys` join the source's own."""

    meaning: str
    keys: Mapping[str, Any]


class Question(NamedTuple):
    text: str
    options: Sequence[Option]

    @property
    def columns(self) -> set[str]:
        """The headings that some option would read a field from, or would ignore."""
        keys = [option.keys for option in self.options]
        mapped = {name for option in keys for name in option.get("columns", {}).values()}
        return mapped.union(*(option.get("ignore", ()) for option in keys))


class QuestionError(SettingNeededError):
    """A refusal that answers can mend. `outline` is the table, as far as it was understood."""

    questions: Sequence[Question]
    outline: Outline


def advice_on(options: Sequence[Option], reading: ReadSettings) -> str:
    """Return a sentence for each option, whose lines replace the source's. It has no final stop."""
    current = reading.model_dump(exclude_defaults=True)
    sentences = []
    for option in options:
        whole = merged(current, option.keys)
        lines = pasteable({key: whole[key] for key in option.keys})
        sentences.append(f"If {option.meaning}, set {lines}")
    return ". ".join(sentences)


def mapping(meaning: str, **columns: str) -> Option:
    """Return the option that reads some of our fields from these columns."""
    return Option(meaning, {"columns": columns})


def about(column: Column, options: Sequence[Option]) -> Question:
    """Ask what a column means. One answer is always that it does not matter."""
    ignored = Option("it does not matter", {"ignore": [column.name]})
    return Question(f"What is the column {column}?", [*options, ignored])


def as_looks(name: str, reading: ReadSettings, *, totals: bool, daily: bool) -> list[Option]:
    """Return the meanings of a column of dates, for rows that may be totals or single days."""
    keys: dict[str, Any] = {"snapshot": name}
    if reading.columns.get("completed_at") == name:
        keys["columns"] = {"completed_at": ""}
    options = []
    if totals:
        options.append(Option(f"each row has the results so far, as of its {name!r}", keys))
    if daily:
        meaning = f"each row has only the users who were new on its {name!r}"
        options.append(Option(meaning, keys | {"cumulative": False}))
    return options


def as_parts(column: Column, given: Set[str], *, has_sums: bool) -> Iterator[Option]:
    """Yield the meanings of a column that splits an experiment's rows.

    Segments are summed unless one is the whole. `given` are the fields that the table has.
    """
    kept = [value for value in column.values if header_key(value) in (*EVERYONE, "any")]
    if not kept:
        if has_sums:
            yield Option("each user is in just one of these", {"add_up": [column.name]})
        are_few_names = column.is_text and len(column.values) <= _MOST_VALUES
        kept = list(column.values) if are_few_names and not has_sums else [BLANK]
        kept += [""] if column.has_gaps else []
    for value in kept:
        where = "one of its values" if value == BLANK else quoted(value)
        meaning = f"only the rows with {where} give the treatment's effect on all users"
        yield Option(meaning, {"filter": {column.name: value}})
    for field, noun in (("metric", "metric"), ("variant", "arm")):
        if field not in given:
            yield mapping(f"it names the {noun}", **{field: column.name})


def one_experiment(reading: ReadSettings) -> Option:
    """Return the option that gives all of a source's files one id."""
    keys: dict[str, Any] = {"constants": {"experiment_id": BLANK}}
    if reading.id_from_filename:
        keys["id_from_filename"] = False
    return Option("the whole source is one experiment", keys)

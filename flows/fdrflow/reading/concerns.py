"""Gathering a table's warnings, so that a cause is named once however many rows show it."""

from collections import defaultdict

from fdrflow.domain.wording import quoted
from fdrflow.reading.rows import ReadWarning

_MOST_EXAMPLES = 3


class Concerns:
    def __init__(self) -> None:
        self._examples: dict[ReadWarning, set[str]] = defaultdict(set)

    def note(self, kind: str, text: str, example: object = "", family: str = "") -> None:
        """Add a warning. The examples of all that share its text stand in for {examples}."""
        self._examples[ReadWarning(kind, text, family)].add(quoted(example))

    def warnings(self) -> list[ReadWarning]:
        return [
            warning._replace(text=warning.text.replace("{examples}", _some(sorted(examples))))
            for warning, examples in self._examples.items()
        ]


def _some(examples: list[str]) -> str:
    rest = len(examples) - _MOST_EXAMPLES
    return ", ".join(examples[:_MOST_EXAMPLES]) + (f" and {rest:,} more" if rest > 0 else "")

"""The columns that a table cannot do without, and what to ask when one is missing."""

from collections.abc import Iterator, Mapping, Sequence, Set
from functools import cached_property
from itertools import islice, product

from fdrflow.config.keys import PScale, ReadSettings
from fdrflow.model.errors import ReadingError
from fdrflow.model.fields import INTERVAL, PLAN_FIELDS, RESULTS_IN_ONE_ROW, RESULTS_OF_ARMS
from fdrflow.read import questions
from fdrflow.read.contents import Column, Outline
from fdrflow.read.headers import header_key, is_bayesian, listed, stated_p_scale
from fdrflow.read.questions import BLANK, Option, Question, QuestionError, advice_on, mapping
from fdrflow.read.times import date_in_name
from fdrstore.sources.table import RawRow

_DIRECT = (*RESULTS_IN_ONE_ROW, *RESULTS_OF_ARMS)
_OF_THE_EFFECT = ({"effect", "std_error"}, {"effect", *INTERVAL})
_USUAL = ({"p_value"}, {"variant", "users", "conversions"}, {"variant", "users", "mean", "sd"})
_SCALES = {
    "confidence": "1 − p, so that 99% means p = 0.01",
    "log10": "the logarithm of p to base 10, with either sign",
    "percent": "p in percent",
}
_NOT_A_P_VALUE = "is a Bayesian chance to win, which is neither p nor 1 − p"
_MOST_CHOICES = 6


def has_results_in_one_row(present: Set[str]) -> bool:
    return any(fields <= present for fields in RESULTS_IN_ONE_ROW)


def has_results(present: Set[str]) -> bool:
    return any(fields <= present for fields in (*_DIRECT, *_OF_THE_EFFECT))


def rests_on_the_effect(present: Set[str]) -> bool:
    """Say whether only a standard error or an interval can give the p-value."""
    return has_results(present) and not any(fields <= present for fields in _DIRECT)


class Requirements:
    """What a table must have, and the questions to ask where it does not.

    `found` gives the index of each field in the header. `stem` is the file's name, if any.
    """

    def __init__(
        self,
        header: Sequence[str],
        rows: Sequence[RawRow],
        found: Mapping[str, int],
        reading: ReadSettings,
        stem: str,
    ) -> None:
        self._header, self._rows, self._found = header, rows, found
        self._reading, self._stem = reading, stem
        self._present = {*found, *reading.constants}
        if "is_baseline" in found:
            self._present.add("variant")
        self._unused = [name for index, name in enumerate(header) if index not in found.values()]

    def require(
        self, scale: PScale | None, level: float | None, *, named: bool, dated: bool
    ) -> None:
        """Raise a QuestionError for all that is missing.

        `named` and `dated` say that the table needs no column for the id or the end.
        """
        missing: dict[str, Question] = {}
        if not (named or "experiment_id" in self._present):
            missing["experiment_id"] = Question("What names each experiment?", [*self._ids()])
        if not (dated or "completed_at" in self._present):
            missing["completed_at"] = Question("What dates the results?", [*self._dates()])
        if not has_results(self._present):
            lacks_only_arms = has_results({*self._present, "variant"})
            text = "What names each arm?" if lacks_only_arms else "Where are the results?"
            missing["p_value"] = Question(text, self._results())
        if missing and not any(self._header):
            raise ReadingError(
                "the first line should be a header, such as experiment_id,completed_at,p_value"
            )
        unclear = [*self._on_scale(scale), *self._on_level(level)]
        if not (missing or unclear):
            return
        parts = [f"{asked.text} {advice_on(asked.options, self._reading)}" for asked in unclear]
        if missing:
            lacks = f"there is no column for {' or '.join(missing)} among {listed(self._header)}"
            advice = (advice_on(asked.options, self._reading) for asked in missing.values())
            parts = [lacks, *advice, *self._remarks(), *parts]
        error = QuestionError(". ".join(parts))
        error.questions, error.outline = [*missing.values(), *unclear], self._outline
        raise error

    @cached_property
    def _outline(self) -> Outline:
        return Outline.of(self._header, self._rows, self._found)

    def _ids(self) -> Iterator[Option]:
        for column in self._outline.unplaced:
            if column.is_text or (column.is_whole and len(column.values) > 1):
                yield mapping(f"{column} names the experiment", experiment_id=column.name)
        if self._stem:
            yield Option("each file is one experiment", {"id_from_filename": True})
        else:
            yield mapping("another column names the experiment", experiment_id=BLANK)
        yield questions.one_experiment(self._reading)

    def _dates(self) -> Iterator[Option]:
        plans = (index for field, index in self._found.items() if field in PLAN_FIELDS)
        for column in (self._outline.columns[index] for index in plans):
            if column.is_time:
                yield mapping(f"each experiment ends on its {column}", completed_at=column.name)
        for column in self._outline.unplaced:
            if column.is_time:
                yield mapping(f"{column} is when the experiment ended", completed_at=column.name)
                yield from questions.as_looks(column.name, self._reading, totals=True, daily=True)
            elif self._rows and not column.values:
                yield mapping(f"{column} will say when it ended", completed_at=column.name)
        if date_in_name(self._stem):
            yield Option("the file's name says when it ended", {"completed_at_from": "filename"})
        else:
            meaning = "every experiment has ended, and nothing says when"
            yield Option(meaning, {"completed_at_from": "first_seen"})
        if not self._rows:
            yield mapping("another column says when it ended", completed_at=BLANK)

    def _results(self) -> list[Option]:
        """Return the ways to a test that the cells allow, and then those with blanks to fill."""
        options = [*self._scaled(self._unused)]
        blanks = []
        for way in (*self._begun()[:2], *_USUAL):
            fields = sorted(way - self._present)
            choices = list(islice(self._combinations(fields), _MOST_CHOICES + 1))
            for choice in choices if len(choices) <= _MOST_CHOICES else ():
                meaning = ", ".join(
                    f"{column} holds the {field}" for field, column in choice.items()
                )
                options.append(mapping(meaning, **{key: choice[key].name for key in choice}))
            meaning = f"it has {', '.join(fields)} under other names"
            blanks.append(mapping(meaning, **dict.fromkeys(fields, BLANK)))
        return list({option.meaning: option for option in (*options, *blanks)}.values())

    def _begun(self) -> list[Set[str]]:
        """Return the ways to a test of which the table has a part, the nearest first."""
        ways = [way for way in (*_DIRECT, *_OF_THE_EFFECT) if (way & self._present) - {"variant"}]
        return sorted(ways, key=lambda way: (len(way - self._present), -len(way)))

    def _combinations(self, fields: Sequence[str]) -> Iterator[dict[str, Column]]:
        unplaced = self._outline.unplaced
        candidates = [[column for column in unplaced if column.can_be(field)] for field in fields]
        placed = {field: self._outline.columns[index] for field, index in self._found.items()}
        if all(len(columns) <= _MOST_CHOICES for columns in candidates):
            for columns in product(*candidates):
                choice = dict(zip(fields, columns, strict=True))
                if len(set(columns)) == len(columns) and _counts_fit(placed | choice):
                    yield choice

    def _remarks(self) -> Iterator[str]:
        if has_results(self._present):
            return
        for way in self._begun()[:1]:
            yield f"Or add {', '.join(sorted(way - self._present))} to compute it"
        yield from (f"{name!r} {_NOT_A_P_VALUE}" for name in self._unused if is_bayesian(name))

    def _on_scale(self, scale: PScale | None) -> Iterator[Question]:
        """Read on the wrong scale, the emptiest results would be the strongest."""
        if "p_value" in self._found:
            name = self._header[self._found["p_value"]]
            if is_bayesian(name) and scale != "fraction":
                raise ReadingError(
                    f"the column {name!r} {_NOT_A_P_VALUE}. Export p-values, or each arm's users "
                    "and conversions"
                )
            if scale is None and stated_p_scale(name) in ("confidence", "log10"):
                plain = Option("it holds plain p-values", {"p_scale": "fraction"})
                yield Question(f"What is the scale of {name!r}?", [*self._scaled([name]), plain])
        elif has_results(self._present) and not has_results_in_one_row(self._present):
            yield from self._on_own_test()

    def _on_own_test(self) -> Iterator[Question]:
        """Ask about unused columns that may hold the table's own test.

        That test may be sequential or Bayesian, which a computed one would belie.
        """
        if self._reading.columns.get("p_value") == "":
            return
        computed = mapping("p-values should be computed from its other figures", p_value="")
        for name in self._unused:
            # A column that is just called "confidence" may be an interval's level.
            if stated_p_scale(name) and "confidence" not in header_key(name):
                yield Question(f"Is {name!r} the test to use?", [*self._scaled([name]), computed])
                return
            if is_bayesian(name) and rests_on_the_effect(self._present):
                text = f"{name!r} {_NOT_A_P_VALUE}. Is the error beside it Bayesian too?"
                instead = "it is not, or you cannot export each arm's users and results"
                yield Question(text, [computed._replace(meaning=instead)])
                return

    def _on_level(self, level: float | None) -> Iterator[Question]:
        if rests_on_the_effect(self._present) and "std_error" not in self._present and not level:
            yield Question(
                "What is the interval's level, which the p-value depends on?",
                [Option(f"it is {n}%", {"confidence_level": n / 100}) for n in (95, 90, 99, 80)],
            )

    def _scaled(self, names: Sequence[str]) -> Iterator[Option]:
        for name in names:
            if scale := stated_p_scale(name):
                yield Option(f"{name!r} holds {_SCALES[scale]}", {"p_scale": scale})


def _counts_fit(columns: Mapping[str, Column]) -> bool:
    if not {"users", "conversions"} <= columns.keys():
        return True
    users, conversions = (columns[field].numbers for field in ("users", "conversions"))
    return max(users, default=0) >= max(conversions, default=0)

"""What a result means: its role, which way it points, and when nobody can be sure."""

import json
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import replace
from fnmatch import fnmatchcase
from functools import cache, lru_cache
from typing import Any, NamedTuple, Protocol, TypeVar

from fdrflow.model.names import name_key, stored_name
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import Result, Said
from fdrflow.model.wording import quoted

_WORDS = re.compile(r"[A-Z]+(?![a-z])|[A-Z]?[a-z]+")
_LOWER_IS_BETTER = re.compile(
    r"\b(?:abandon|attrition|bounce|cancel|chargeback|churn|complain|crash|defect|delay|downtime"
    r"|drop ?(?:off|out)|error|fail|fraud|latenc|opt ?out|refund|time ?out|uninstall|unsub)"
    r"|\b(?:anr|bugs?|cac|cls|costs?|cp[acim]|exits?|fcp|fid|incidents?|inp|lag|lcp|loss(?:es)?"
    r"|ms|millis|milliseconds|returns|return rate|spam|tickets?|ttfb|tti|wait(?:ing)?|time to"
    r"|page load|(?:load(?:ing)?|response|render|startup|handling|delivery|resolution) time)\b"
)
# "Crash-free sessions" and "non-bounce rate" turn the word around.
_TURNED_AROUND = re.compile(r"\b(?:free|no|non|not|without)\b")


# Between brackets a hyphen makes a range.
_GAPS = re.compile(r"[\s_-]+(?![^\[]*\])")
OF_DIRECTION = (Code.UNSTATED_DIRECTION, Code.DISPUTED_DIRECTION)
OF_SIGN = (
    *OF_DIRECTION,
    Code.EFFECT_AGAINST_ARMS,
    Code.EFFECT_AGAINST_INTERVAL,
    Code.MEAN_AGAINST_RATE,
    Code.REVERSED_COMPARISON,
    Code.BASELINE_HAS_EFFECT,
    Code.MAY_BE_RATIO,
    Code.IS_CONTROL,
)
"""These leave the p-value standing, so they matter only where that is small."""
_R = TypeVar("_R", bound=Result)


class Interpretable(Protocol):
    metric: str
    effect: float | None
    said: Said
    role: str
    higher_is_better: bool
    direction_stated: bool
    doubt: Reason | None


class Signed(Protocol):
    @property
    def effect(self) -> float | None: ...
    @property
    def higher_is_better(self) -> bool: ...


def is_better(row: Signed) -> bool | None:
    return is_gain(row.effect, row.higher_is_better)


def doubt_on(row: Result) -> Reason | None:
    """A p-value that is too large hides nothing if the effect is for the better."""
    is_harmless = row.doubt and row.doubt.code == Code.P_TOO_LARGE and is_better(row)
    return None if is_harmless else row.doubt


def is_gain(effect: float | None, higher_is_better: bool) -> bool | None:
    """Say whether an effect is in the good direction; None if it has no sign."""
    return (effect > 0) == higher_is_better if effect else None


@lru_cache(maxsize=10_000)
def doubt_if_unstated(metric: str) -> Reason | None:
    """Return why "higher is better" cannot be assumed of a metric, if its name suggests so."""
    words = " ".join(_WORDS.findall(metric)).lower()
    if not _LOWER_IS_BETTER.search(words) or _TURNED_AROUND.search(words):
        return None
    return because(Code.UNSTATED_DIRECTION, quoted(metric), as_key(metric))


def as_key(metric: str) -> str:
    """Spell a metric as the heading of its section must."""
    is_bare = re.fullmatch(r"[\w-]+", metric, re.ASCII)
    return metric if is_bare else json.dumps(metric, ensure_ascii=False)


def is_unstated(doubt: Reason | None) -> bool:
    return doubt is not None and doubt.code == Code.UNSTATED_DIRECTION


class Margin(NamedTuple):
    """How much worse a guardrail may get."""

    size: float
    is_relative: bool
    """Whether `size` is a share of the control's mean, and not in the effect's own units."""

    def spelled(self, size: float) -> str:
        return f"{100 * size:.3g}%" if self.is_relative else f"{size:.3g}"


class Meaning(NamedTuple):
    role: str
    higher_is_better: bool
    direction_stated: bool
    doubt: Reason | None


class Metrics:
    """The sections of [metrics], and the one place where they meet what a source said."""

    def __init__(self, sections: Mapping[str, Any]) -> None:
        self._sections = sections
        self.sections_of = cache(self._sections_of)
        self.meaning = cache(self._meaning)

    def setting(self, metric: str, key: str) -> Any:
        values = (getattr(self._sections[name], key) for name in self.sections_of(metric))
        return next((value for value in values if value is not None), None)

    def unused(self, metrics: Iterable[str]) -> list[str]:
        """Return the sections that none of these metrics matches."""
        return sorted(self._sections.keys() - {s for one in metrics for s in self.sections_of(one)})

    def guardrails(self) -> dict[str, bool]:
        """Return each section that declares a guardrail, and whether that is required."""
        declared = ((name, one) for name, one in self._sections.items() if one.role == "guardrail")
        return {name: bool(one.required) for name, one in declared}

    @property
    def names_a_primary(self) -> bool:
        return any(one.role == "primary" for one in self._sections.values())

    def states_role(self, row: Result) -> bool:
        """An earlier release stored "primary" for a row that nobody had given a role."""
        said = row.said.row_role or (row.said.exact and row.said.source_role)
        return bool(said or self.setting(row.metric, "role"))

    def apply(self, row: Interpretable) -> None:
        """Interpret a row in place, whether it is new, has waited, or was restored by an undo."""
        role, row.higher_is_better, row.direction_stated, doubt = self.meaning(row.metric, row.said)
        row.role = role
        if row.doubt is None or row.doubt.code in OF_DIRECTION:
            row.doubt = doubt if row.effect else None

    def applied(self, result: _R) -> _R:
        meaning = self.meaning(result.metric, result.said)
        if meaning != (result.role, result.higher_is_better, result.direction_stated, result.doubt):
            self.apply(result := replace(result))
        return result

    def revisited(self, decided: _R) -> _R:
        """Interpret a decided result afresh. What an earlier release was sure of stays."""
        if decided.said.exact:
            return self.applied(decided)
        if decided.direction_stated or self.setting(decided.metric, "higher_is_better") is None:
            return decided
        return replace(self.applied(decided), role=decided.role)

    def _sections_of(self, metric: str) -> list[str]:
        """Return a metric's own section first, then by spelling or alias, then longer patterns."""
        name, key, words = stored_name(metric), name_key(metric), _gapped(metric)
        named = {
            one
            for one, section in self._sections.items()
            if key in map(name_key, (one, *section.aliases))
        }
        matching = [
            one
            for one in self._sections
            if one in named or fnmatchcase(name, one) or fnmatchcase(words, _gapped(one))
        ]
        return sorted(matching, key=lambda one: (one != name, one not in named, -len(one)))

    def _meaning(self, metric: str, said: Said) -> Meaning:
        """A row's own cell comes first, then [metrics], then its source's constant."""
        role, higher = self.setting(metric, "role"), self.setting(metric, "higher_is_better")
        doubt = None
        if not said.exact:
            # Either may be the row's own word, so neither is trusted to make a ship.
            role = (
                said.source_role if role == "primary" or said.source_role == "guardrail" else role
            )
            if {higher, said.source_higher} == {True, False}:
                doubt = because(Code.DISPUTED_DIRECTION, quoted(metric))
        stated = [one for one in (said.row_higher, higher, said.source_higher) if one is not None]
        return Meaning(
            said.row_role or role or said.source_role or "primary",
            stated[0] if stated else True,
            bool(stated),
            doubt if stated else doubt_if_unstated(metric),
        )


def _gapped(name: str) -> str:
    """A pattern needs its gaps, or *_ms would match items."""
    return _GAPS.sub("_", unicodedata.normalize("NFKC", name).casefold().strip())

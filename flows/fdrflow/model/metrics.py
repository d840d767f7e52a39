"""What a result means: its role, which way it points, and when nobody can be sure."""

import json
import re
import unicodedata
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cache, lru_cache
from operator import itemgetter
from typing import Any, NamedTuple, Protocol

from fdrflow.model.names import name_key, stored_name
from fdrflow.model.reasons import Code, Reason, because
from fdrflow.model.records import Fact, Margin, SourceValues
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


class Signed(Protocol):
    @property
    def effect(self) -> float | None: ...
    @property
    def higher_is_better(self) -> bool: ...


def is_better(row: Signed) -> bool | None:
    return is_gain(row.effect, row.higher_is_better)


def doubt_on(row: Fact) -> Reason | None:
    """Return a row's doubt, unless that is of too large a p-value for an effect for the better."""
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


@dataclass(frozen=True)
class MetricSection:
    """What one section of [metrics] says. None is a key that was left out."""

    higher_is_better: bool | None = None
    role: str | None = None
    margin: Margin | None = None
    required: bool | None = None
    aliases: tuple[str, ...] = ()


class Meaning(NamedTuple):
    role: str
    higher_is_better: bool
    direction_stated: bool
    doubt: Reason | None


class Metrics:
    """The sections of [metrics], and the one place where they meet what a source said.

    A family's `own` sections count before the `shared` ones.
    """

    def __init__(
        self, shared: Mapping[str, MetricSection], own: Mapping[str, MetricSection] | None = None
    ) -> None:
        self._layers = [own, shared] if own else [shared]
        self._names = sorted({name for layer in self._layers for name in layer})
        self._matching = cache(self._find_matching)
        self.meaning = cache(self._meaning)
        self.setting = cache(self._setting)
        self.guardrails: dict[str, bool | None] = {
            name: self.setting(name, "required")
            for name in self._names
            if self.setting(name, "role") == "guardrail"
        }
        """Each section that declares a guardrail, and whether that is required."""
        self.names_a_primary = any(self.setting(name, "role") == "primary" for name in self._names)

    def sections_of(self, metric: str) -> list[str]:
        """Return the names of the sections that match a metric."""
        return [name for name, _ in self._matching(metric)]

    def unused(self, metrics: Iterable[str]) -> list[str]:
        """Return the sections that none of these metrics matches."""
        used = {name for metric in metrics for name in self.sections_of(metric)}
        return [name for name in self._names if name not in used]

    def states_role(self, row: Fact) -> bool:
        """Say whether anybody gave a row its role, which is otherwise taken to be primary."""
        said = row.said
        return bool(said.row_role or said.source_role or self.setting(row.metric, "role"))

    def margin_of(self, row: Fact) -> Margin | None:
        margin: Margin | None = row.margin or self.setting(row.metric, "margin")
        return margin

    def apply(self, row: Fact) -> None:
        """Give a row its role and direction, in place."""
        role, row.higher_is_better, row.direction_stated, doubt = self.meaning(row.metric, row.said)
        row.role = role
        if row.doubt is None or row.doubt.code in OF_DIRECTION:
            row.doubt = doubt if row.effect else None

    def applied(self, fact: Fact) -> Fact:
        """Return a fact as these sections read it, which may not be as it was first read."""
        role, higher, is_stated, doubt = self.meaning(fact.metric, fact.said)
        as_read = fact.role, fact.higher_is_better, fact.direction_stated
        if (role, higher, is_stated) != as_read or (is_stated and doubt):
            self.apply(fact := replace(fact))
        return fact

    def _setting(self, metric: str, key: str) -> Any:
        values = (getattr(section, key) for _, section in self._matching(metric))
        return next((value for value in values if value is not None), None)

    def _find_matching(self, metric: str) -> list[tuple[str, MetricSection]]:
        """Return a metric's own section first, then by spelling or alias, then longer patterns."""
        exact, key, words = stored_name(metric), name_key(metric), _gapped(metric)
        found = []
        for rank, layer in enumerate(self._layers):
            for name, section in layer.items():
                is_named = key in map(name_key, (name, *section.aliases))
                if is_named or fnmatchcase(exact, name) or fnmatchcase(words, _gapped(name)):
                    found.append(((rank, name != exact, not is_named, -len(name)), name, section))
        return [(name, section) for _, name, section in sorted(found, key=itemgetter(0))]

    def _meaning(self, metric: str, said: SourceValues) -> Meaning:
        """Settle role and direction by the row's cell, then [metrics], then its source."""
        role = said.row_role or self.setting(metric, "role") or said.source_role or "primary"
        if said.is_primary is False and role == "primary":
            role = "secondary"
        directions = said.row_higher, self.setting(metric, "higher_is_better"), said.source_higher
        stated = [higher for higher in directions if higher is not None]
        is_migrated = said.row_higher is not None and said.source_higher is not None
        if is_migrated and len(set(stated)) > 1:
            return Meaning(role, stated[0], True, because(Code.DISPUTED_DIRECTION, quoted(metric)))
        if stated:
            return Meaning(role, stated[0], True, None)
        return Meaning(role, True, False, doubt_if_unstated(metric))


def is_pattern(section: str) -> bool:
    return any(mark in section for mark in "*?[")


def _gapped(name: str) -> str:
    """Normalise a name but keep its gaps, without which *_ms would match items."""
    return _GAPS.sub("_", unicodedata.normalize("NFKC", name).casefold().strip())

"""Which way a result points, and when nobody can be sure."""

import json
import re
from functools import lru_cache
from typing import Protocol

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
_UNSTATED = "nobody has said which way "


class Signed(Protocol):
    @property
    def effect(self) -> float | None: ...
    @property
    def higher_is_better(self) -> bool: ...


def is_better(row: Signed) -> bool | None:
    """Say whether the effect is in the good direction; None if it has no sign."""
    return (row.effect > 0) == row.higher_is_better if row.effect else None


@lru_cache(maxsize=10_000)
def doubt_if_unstated(metric: str) -> str | None:
    """Return why "higher is better" cannot be assumed of a metric, if its name suggests so."""
    words = " ".join(_WORDS.findall(metric)).lower()
    if not _LOWER_IS_BETTER.search(words) or _TURNED_AROUND.search(words):
        return None
    key = (
        metric
        if re.fullmatch(r"[\w-]+", metric, re.ASCII)
        else json.dumps(metric, ensure_ascii=False)
    )
    return (
        f"{_UNSTATED}{quoted(metric)} should go, and its name suggests that lower is better. "
        f"If so, add a section `[metrics.{key}]` with the line `higher_is_better = false`; "
        "if not, say true"
    )


def is_unstated_direction(doubt: str | None) -> bool:
    return doubt is not None and doubt.startswith(_UNSTATED)

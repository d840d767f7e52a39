"""When two names are the same, and the ids that are derived from names."""

import hashlib
import json
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator
from functools import lru_cache

_ROTATED = re.compile(r"(\.(?:[ct]sv|txt|jsonl?|xlsx?|parquet)\b.*| \(\d+\)|( -)? copy( \d+)?)$")
_LATER_RUN = re.compile(r" \(run \d+\)$")
_WHOLE_NUMBER = re.compile(r"0*(\d+?)(?:\.0*)?")
# A hyphen between a gap and a digit is a sign, and digits keep a gap: 1-12 is not 11-2.
_GAP = re.compile(r"(?<=[^\W_])[\s_-]+(?=[^\W\d_])|(?<=[^\W\d_])(?:[\s_]+|-)(?=\d)")
_GAP_IN_DIGITS = re.compile(r"(?<=\d)[\s_]+(?=\d)")
_WORDS = re.compile(r"[^\W\d_]+|\d+")
# Shorter words differ by a letter on purpose, as in store-us and store-uk.
_SHORTEST_MISSPELT = 4


def derive_id(*parts: object) -> str:
    """Return 32 hex digits for JSON-like `parts`. Ledgers store these: never change the recipe."""
    try:
        text = f"[{','.join(['null' if part is None else _quote(part) for part in parts])}]"  # type: ignore[arg-type]
    except TypeError:  # Not all are text, which is the usual case and much quicker.
        text = _encode(parts)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


_quote = json.encoder.encode_basestring_ascii
# Built once, where json.dumps would build one for each call.
_encode = json.JSONEncoder(
    separators=(",", ":"), sort_keys=True, default=str, check_circular=False
).encode


def hypothesis_id(family: str, experiment_id: str, variant: str, metric: str, role: str) -> str:
    # With no metric to tell them apart, a guardrail would pass for a copy of its primary row.
    marker = [role] if role != "primary" and not metric else []
    return derive_id(family, experiment_id, variant, metric, *marker)


def decision_id(family: str, experiment_id: str) -> str:
    return derive_id(family, experiment_id)


def digest(text: str) -> int:
    """Return a number that fits a database's BIGINT. Ledgers store these: keep the recipe."""
    hashed = hashlib.blake2b(text.encode(errors="surrogatepass"), digest_size=8).digest()
    return int.from_bytes(hashed, "big", signed=True)


def experiment_key(experiment_id: str) -> int:
    """Index the rows of an experiment, however they spell it and whichever its run."""
    return digest(name_key(_LATER_RUN.sub("", experiment_id)))


def run_name(experiment_id: str, number: int) -> str:
    """Name one of the runs of an experiment that began again under its old id."""
    return experiment_id if number == 1 else f"{experiment_id} (run {number})"


def first_run_name(experiment_id: str) -> str:
    return _LATER_RUN.sub("", experiment_id)


def rounded(number: float | None) -> str | None:
    """Spell a result without the last digits, which change when a file is saved again."""
    return None if number is None else f"{number + 0.0:.11e}"


@lru_cache(maxsize=10_000)
def name_key(name: str) -> str:
    """Return what two spellings of one experiment, arm or metric have in common.

    Case, width and the gaps between words do not count, nor how a whole number is written: Page
    Weight is page_weight, and 101.0 is 101. Ledgers index by this, so a change needs a migration.
    """
    folded = _folded(name).strip()
    if number := _WHOLE_NUMBER.fullmatch(folded):
        return number[1]
    return _GAP_IN_DIGITS.sub("-", _GAP.sub("", folded))


@lru_cache(maxsize=10_000)
def stored_name(name: str) -> str:
    """Return a family or a team as ledgers and outboxes store it. Never change the recipe."""
    return unicodedata.normalize("NFC", name.strip().casefold())


def unrotated(file_name: str) -> str:
    """Drop what copying or rotating a file adds to its name: hero.csv, hero (1), hero copy."""
    return _ROTATED.sub("", _folded(file_name))


def near_names(new: Collection[str], known: Collection[str]) -> Iterator[tuple[str, str]]:
    """Yield each new name with an older one that differs only by punctuation, width or a letter."""
    seen: dict[str, list[str]] = defaultdict(list)
    for name in (*sorted(known), *sorted(new)):
        forms = set(_with_a_letter_dropped(name))
        similar = {other for form in forms for other in seen[form]}
        if similar and name in new:
            yield name, min(similar, key=lambda other: (other in new, other))
        for form in forms:
            seen[form].append(name)


def words_of(name: str) -> list[str]:
    return _WORDS.findall(_folded(name))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _with_a_letter_dropped(name: str) -> Iterator[str]:
    # Digits keep their separators: 1-12 is not 11-2.
    words = [f"{word}." if word.isdigit() else word for word in words_of(name)]
    yield "".join(words) or name
    for index, word in enumerate(words):
        if len(word) >= _SHORTEST_MISSPELT and word.isalpha():
            before, after = "".join(words[:index]), "".join(words[index + 1 :])
            yield from (before + word[:at] + word[at + 1 :] + after for at in range(len(word)))

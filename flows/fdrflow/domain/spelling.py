"""Names that are probably one name, spelt in two ways."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Iterator

_ROTATED = re.compile(r"(\.(?:[ct]sv|txt|jsonl?|xlsx?|parquet)\b.*| \(\d+\)|( -)? copy( \d+)?)$")
_WHOLE_NUMBER = re.compile(r"0*(\d+?)(?:\.0*)?")
_WORDS = re.compile(r"[^\W\d_]+|\d+")
# Shorter words differ by a letter on purpose, as in store-us and store-uk.
_SHORTEST_MISSPELT = 4


def loose_id(experiment_id: str) -> str:
    """Drop what exports and file rotation do to an id: 101.0, 0101, Hero, hero.csv, hero (1)."""
    folded = _ROTATED.sub("", _folded(experiment_id))
    number = _WHOLE_NUMBER.fullmatch(folded)
    return number[1] if number else folded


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


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).casefold()


def _with_a_letter_dropped(name: str) -> Iterator[str]:
    # Digits keep their separators: 1-12 is not 11-2.
    words = [f"{word}." if word.isdigit() else word for word in _WORDS.findall(_folded(name))]
    yield "".join(words) or name
    for index, word in enumerate(words):
        if len(word) >= _SHORTEST_MISSPELT and word.isalpha():
            before, after = "".join(words[:index]), "".join(words[index + 1 :])
            yield from (before + word[:at] + word[at + 1 :] + after for at in range(len(word)))

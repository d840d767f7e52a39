"""The questions that `fdrflow init --from` leaves under a source, and what their answers set."""

from collections.abc import Mapping
from typing import Any


def merged(keys: Mapping[str, Any], answer: Mapping[str, Any]) -> dict[str, Any]:
    """Return a source's keys with an answer's. Tables and lists grow; other values are replaced."""
    result = dict(keys)
    for key, new in answer.items():
        old = keys.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            result[key] = old | new
        elif isinstance(old, list) and isinstance(new, list):
            result[key] = [*old, *(item for item in new if item not in old)]
        else:
            result[key] = new
    return result


def with_answers(document: dict[str, Any]) -> dict[str, Any]:
    """Replace each source's questions by the keys of their answers, or raise ValueError."""
    sources = document.get("sources")
    if not isinstance(sources, list):
        return document
    return document | {"sources": [_answered(source) for source in sources]}


def _answered(source: Any) -> Any:
    if not isinstance(source, dict) or "questions" not in source:
        return source
    keys = dict(source)
    questions = keys.pop("questions")
    if not isinstance(questions, list) or not all(isinstance(item, dict) for item in questions):
        raise ValueError("each question needs the heading [[sources.questions]]")
    for question in questions:
        text = question.get("question", "a question")
        # A key that is meant for the source lands here if it is written below a question.
        if stray := question.keys() - {"question", "answer"}:
            raise ValueError(f"`{min(stray)}` stands under a question. Move it up, below `path`")
        if not isinstance(answer := question.get("answer"), dict):
            raise ValueError(
                f"a question is still open: {text} Remove the # from the answer that is true"
            )
        if "…" in str(answer):
            raise ValueError(f"an answer still has a blank: {text} Write yours in place of …")
        keys = merged(keys, answer)
    return keys

"""The Python interface, from its signatures and docstrings."""

import inspect
import re
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from typing import Any

import fdrflow
from docs.generate.markup import code, paragraphs

_SECTIONS = ("Attributes", "Raises")


def reference() -> str:
    members = {name: getattr(fdrflow, name) for name in fdrflow.__all__}
    members |= {"nightly": fdrflow.nightly.fn, "review": fdrflow.review.fn}
    del members["ProjectBlock"]  # Nearly all of it is Prefect's, and prefect.md has the rest.
    ordered = sorted(members, key=lambda name: _rank(members[name]))
    return paragraphs(*(part for name in ordered for part in _member(name, members[name])))


def _rank(member: Any) -> int:
    """Functions come first, then Project, then what they return, and then what they raise."""
    if not inspect.isclass(member):
        return 0
    return 3 if issubclass(member, Exception) else 2 if is_dataclass(member) else 1


def _member(name: str, member: Any) -> Iterator[str]:
    yield f"## `{name}`"
    if _rank(member) < 2:
        yield _call(f"fdrflow.{name}", member)
    yield from _described(member)
    if _rank(member) == 1:
        for method_name, method in vars(member).items():
            if not method_name.startswith("_"):
                yield _call(f"{name.lower()}.{method_name}", method)
                yield from _described(method)


def _call(name: str, function: Callable[..., Any]) -> str:
    signature = inspect.signature(function)
    bare = [
        parameter.replace(annotation=parameter.empty)
        for parameter in signature.parameters.values()
        if parameter.name != "self"
    ]
    returned = getattr(signature.return_annotation, "__name__", signature.return_annotation)
    arrow = "" if inspect.isclass(function) else f" -> {str(returned).removeprefix('pd.')}"
    return code(f"{name}{inspect.Signature(bare)}{arrow}")


def _described(member: object) -> Iterator[str]:
    for block in (inspect.getdoc(member) or "").split("\n\n"):
        title, _, body = block.partition(":\n")
        if title in _SECTIONS:
            entries = (entry.split(": ", 1) for entry in re.split(r"\n {4}(?=\S)", body))
            lead = "Raises " * (title == "Raises")
            yield "\n".join(f"- {lead}{code(n.strip())}: {' '.join(t.split())}" for n, t in entries)
        elif title == "Returns":
            yield f"**Returns.** {' '.join(body.split())}"
        elif title != "Args":  # The page leaves these to help().
            yield block

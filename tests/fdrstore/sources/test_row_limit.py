"""A text file with too many rows is refused before it is decoded."""

import json
import tracemalloc

import pytest

from fdrstore.sources.files import parse
from fdrstore.sources.table import FileOptions, TooManyRowsError


def options(rows):
    return FileOptions(lambda names: len({"id", "p"} & set(names)), 2**30, rows)


def records(rows):
    return [{"id": f"e{number}", "p": 0.5} for number in range(rows)]


FORMS = {
    "plain": lambda n: (".csv", b"id,p\n" + b"a,0.5\n" * n),
    "no last line end": lambda n: (".csv", b"id,p" + b"\na,0.5" * n),
    "titles and blanks": lambda n: (".csv", b"Results\n\nid;p\n" + b"a;0.5\n;\n\n" * n),
    "cells of two lines": lambda n: (".csv", b"id,p\r" + b'"a\rb",0.5\r' * n),
    "utf-16": lambda n: (".csv", ("id\tp\r\n" + "é\t0.5\r\n" * n).encode("utf-16")),
    "utf-8 mark": lambda n: (".csv", ("id,p\n" + "é,0.5\n" * n).encode("utf-8-sig")),
    "json lines": lambda n: (".jsonl", "\n\n".join(map(json.dumps, records(n))).encode()),
    "indented json": lambda n: (".txt", json.dumps(records(n), indent=1).encode()),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_the_limit_counts_rows_and_not_lines(form):
    suffix, content = form(5)
    assert len(parse(content, suffix, options(5)).rows) == 5
    with pytest.raises(TooManyRowsError):
        parse(content, suffix, options(4))


@pytest.mark.parametrize("form", ["plain", "utf-16", "json lines"])
def test_a_refusal_makes_no_copy_of_the_file(form):
    suffix, content = FORMS[form](50_000)
    tracemalloc.start()
    with pytest.raises(TooManyRowsError):
        parse(content, suffix, options(49_000))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(content) / 2

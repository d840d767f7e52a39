"""Reading a file as the nightly run does, without a ledger."""

import re
import tomllib
from pathlib import Path

import pytest

from fdrflow.config.loading import parse_config
from fdrflow.model.errors import ReadingError
from fdrflow.read.reader import Reader


def read(content, name="results.csv", *, config=None, now=None, **source):
    """Return the rows and warnings of text or bytes. `source` holds keys of [[sources]]."""
    document = {"sources": [{"path": name, **source}], **(config or {})}
    loaded = parse_config(document, Path.cwd(), origin="the test")
    data = content.encode() if isinstance(content, str) else content
    reader = Reader(loaded, loaded.sources[0], {}, now=now)
    return reader.measure(reader.open_file(data, Path(name), name, loaded.limits.rows), ())


def column(field, content, name="results.csv", **keys):
    return [getattr(row, field) for row in read(content, name, **keys).rows]


def read_one(config=None, source=None, **cells):
    """Return the row that these cells make. A valid id and time are supplied."""
    cells = {"experiment_id": "a", "completed_at": "2024-03-01"} | cells
    text = "\t".join(cells) + "\n" + "\t".join(map(str, cells.values()))
    [row] = read(text, config=config, **source or {}).rows
    return row


def results(content, name="results.csv", **keys):
    """Return the rows that would be checked and tested."""
    return [row for row in read(content, name, **keys).rows if row.is_result]


def warnings(content, name="results.csv", **keys):
    return {one.kind: one.text for one in read(content, name, **keys).warnings}


def pasted(message, number=0):
    """Return one of the settings in a message, as a user who pastes it would have it."""
    return tomllib.loads(re.findall(r"`(\w+ = [^`]+)`", str(message))[number])


def refusal(content, name="results.csv", **keys):
    with pytest.raises(ReadingError) as caught:
        read(content, name, **keys)
    return str(caught.value)

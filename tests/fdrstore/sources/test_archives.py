import gzip
import io
import zipfile

import pandas as pd
import pytest

from fdrflow.model.errors import StorageError
from tests.support.reading import column, read


def results(id_):
    return f"id,date,p\n{id_},2024-03-01,0.5\n".encode()


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(saved := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return saved.getvalue()


def test_every_table_in_a_zip_is_read_and_nothing_else():
    frame = pd.DataFrame({"p": [0.5], "id": ["c"]})
    frame.assign(id="d", date="2024-03-01").to_excel(book := io.BytesIO(), engine="openpyxl")
    members = {
        "out/": b"",
        "out/b.csv.gz": gzip.compress(results("b")),
        "out/a.csv": results("a"),
        "out/date=2024-03-01/part-0.parquet": frame.to_parquet(),
        "out/e.xlsx": book.getvalue(),
        **dict.fromkeys(["__MACOSX/out/._a.csv", "README.txt", "_SUCCESS", "x.csv.part"], b"\0"),
    }
    rows = read(zipped(members), "x.zip").rows
    assert [(row.experiment_id, row.completed_at.day) for row in rows] == [
        (id_, 1) for id_ in "abcd"
    ]
    assert (rows[0].origin.label, rows[0].position) == ("x.zip/out/a.csv", "line 2")


def test_a_file_in_a_zip_gives_the_id():
    content = zipped({"hero.csv": results("a")})
    assert column("experiment_id", content, "x.zip", id_from_filename=True) == ["hero"]
    assert read(zipped({}), "x.zip").rows == []


ONE = zipped({"a.csv": results("a")}, zipfile.ZIP_STORED)
LOCKED = ONE.replace(b"\x14\x03\x14\x00\x00", b"\x14\x03\x14\x00\x01")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (ONE[:-30], "cannot be unpacked"),
        (ONE.replace(b"0.5", b"0.0"), "cannot be unpacked .*CRC"),
        (LOCKED, "a.csv is packed with a password"),
        (zipped({"a.csv": results("a")}, zipfile.ZIP_LZMA), "another method"),
        (zipped({"a.zip": ONE}), "holds another zip file, a.zip"),
        (zipped({"a.csv": results("a"), "b.csv": "x,y\n1,2"}), "in b.csv, there is no column"),
        (zipped({f"{n}.csv": results(n) for n in range(3)}), "`rows` under"),
        (zipped({f"{n}.csv": "\n" * 6000 for n in range(2)}), "unpacks to 12,000 bytes"),
        (zipped({f"{n}.gz": gzip.compress(b" " * 6000) for n in range(2)}), "`file_bytes`"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_zip_is_refused_whole_with_the_cause(content, message):
    with pytest.raises(StorageError, match=message):
        read(content, "x.zip", config={"limits": {"rows": 2, "file_bytes": 10_000}})

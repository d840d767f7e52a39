import pytest

from fdrstore.errors import StorageError
from fdrstore.sources import files
from fdrstore.sources.table import FileOptions


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "work [2024]"
    for name in ("b.csv", "a.csv", "c.json", ".hidden.csv", "~$a.xlsx", "old/d.csv"):
        path = folder / "inbox" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    return folder


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("inbox", ["a.csv", "b.csv", "c.json"]),
        ("inbox/b.csv", ["b.csv"]),
        ("inbox/*.csv", ["a.csv", "b.csv"]),
        ("inbox/**/*.csv", ["a.csv", "b.csv", "d.csv"]),
        ("inbox/*.xlsx", []),
    ],
)
def test_a_path_names_a_file_a_folder_or_a_pattern(folder, pattern, names):
    assert [path.name for path in files.find_files(folder, pattern)] == names


@pytest.mark.parametrize("pattern", ["inbx/*.csv", "inbox/e.csv"])
def test_a_path_that_does_not_exist_is_no_empty_inbox(folder, pattern):
    with pytest.raises(StorageError, match="does not exist; correct the source's `path`"):
        files.find_files(folder, pattern)


def test_an_oversize_file_is_refused_before_it_is_read(tmp_path):
    path = tmp_path / "huge.csv"
    with path.open("wb") as file:
        file.truncate(2**38)  # Sparse, and more than reading could hold.
    with pytest.raises(StorageError, match=r"over the limit of 1,073,741,824.*`file_bytes`"):
        files.load(path, FileOptions(len, max_bytes=2**30, max_rows=1))
    path.unlink()

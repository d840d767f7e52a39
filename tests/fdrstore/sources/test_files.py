"""Which local files a source has, and reading one that is changing."""

import os
import sys
import threading
import time
from pathlib import Path

import pytest

from fdrflow.model.errors import StorageError, UnavailableError
from fdrstore.sources import listing, local_files
from fdrstore.sources.local_files import list_local
from fdrstore.sources.table import FileOptions

OPTIONS = FileOptions(len, max_bytes=2**30, max_rows=1)


def touch(folder, *names):
    for name in names:
        path = folder / "inbox" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()


def names(folder, pattern):
    return [file.name.name for file in list_local(folder, pattern).files]


@pytest.fixture
def folder(tmp_path):
    folder = tmp_path / "work [2024]"
    touch(folder, "b.csv", "a.csv", "c.json", ".hidden.csv", "~$a.xlsx", "old/d.csv")
    return folder


@pytest.mark.parametrize(
    ("pattern", "found"),
    [
        ("inbox", ["a.csv", "b.csv", "c.json"]),
        ("inbox/b.csv", ["b.csv"]),
        ("inbox/*.csv", ["a.csv", "b.csv"]),
        ("inbox/**/*.csv", ["a.csv", "b.csv", "d.csv"]),
        ("inbox/*.xlsx", []),
    ],
)
def test_a_path_names_a_file_a_folder_or_a_pattern(folder, pattern, found):
    assert names(folder, pattern) == found


def test_a_label_is_relative_within_the_project_and_absolute_outside(folder, tmp_path):
    assert list_local(folder, "./inbox/old/").files[0].label == "inbox/old/d.csv"
    path = folder / "inbox" / "a.csv"
    assert list_local(tmp_path / "other", str(path)).files[0].label == str(path)


@pytest.mark.parametrize("pattern", ["inbx/*.csv", "inbox/e.csv"])
def test_a_path_that_does_not_exist_is_no_empty_inbox(folder, pattern):
    with pytest.raises(StorageError, match="does not exist; correct the source's `path`"):
        list_local(folder, pattern)


def test_only_partitions_are_entered_and_their_markers_are_no_files(tmp_path):
    wanted = ["_own.csv", "day=1/team=a%2Fb/x.csv", "day=2/team=__HIVE_DEFAULT_PARTITION__/x.csv"]
    touch(tmp_path, *wanted, "archive/day=1/x.csv", "day=1/archive/x.csv", ".day=3/x.csv")
    touch(tmp_path, "_SUCCESS", "_metadata", "day=1/_committed_42", "day=1/x.crc", "Thumbs.db")
    found = list_local(tmp_path, "inbox")
    assert [str(file.name) for file in found.files] == wanted
    assert [file.folders.values for file in found.files] == [
        {},
        {"day": "1", "team": "a/b"},
        {"day": "2", "team": ""},
    ]
    assert found.unfinished == []


@pytest.mark.parametrize(
    "name",
    [
        *("a.csv.filepart", "a.csv.part", "a.csv.crdownload", "a.TMP", "a.csv._COPYING_"),
        *("a.csv~", "#a.csv#", "a.csv.6eC0b2F1", "a.csv_.gstmp", "_temporary/0/a.csv"),
    ],
)
def test_an_unfinished_file_is_passed_over_unless_it_is_named(tmp_path, name):
    finished = ["a.csv.1", "a.csv.20240301", "a.part.csv", "part-0"]
    touch(tmp_path, name, *finished)
    assert names(tmp_path, "inbox/**") == finished
    assert list_local(tmp_path, "inbox/**").unfinished == [f"inbox/{name}"]
    assert names(tmp_path, f"inbox/{name}") == [Path(name).name]


def test_a_pattern_may_ask_for_an_unfinished_looking_suffix(tmp_path):
    touch(tmp_path, "a.part")
    assert names(tmp_path, "inbox/*.part") == ["a.part"]


@pytest.mark.parametrize(
    ("link", "pattern"),
    [("x.csv", "inbox"), ("x.csv", "inbox/*.csv"), ("day=1", "inbox"), ("web", "inbox/*/*.csv")],
)
def test_a_link_to_nothing_is_named(folder, link, pattern):
    (folder / "inbox" / link).symlink_to("unmounted")
    [failure] = list_local(folder, pattern).failures
    assert failure.startswith(f"inbox/{link} is a link to unmounted, which is not there")


@pytest.mark.parametrize("pattern", ["inbox/web", "inbox/web/a.csv", "inbox/web/*.csv"])
def test_a_path_through_a_link_to_nothing_names_it(folder, pattern):
    (folder / "inbox" / "web").symlink_to("unmounted")
    with pytest.raises(StorageError, match="inbox/web is a link to unmounted"):
        list_local(folder, pattern)


def test_a_link_that_is_no_part_of_the_source_is_no_failure(folder):
    for name in (".#a.csv", "notes.pdf"):
        (folder / "inbox" / name).symlink_to("gone")
    assert list_local(folder, "inbox/**/*.csv").failures == []


@pytest.fixture
def file(tmp_path):
    (tmp_path / "a.csv").write_text("p\n0.5\n")
    return list_local(tmp_path, "a.csv").files[0]


def test_an_oversize_file_is_refused_before_it_is_read(file):
    os.truncate(file.path, 2**38)  # Sparse, and more than reading could hold.
    with pytest.raises(StorageError, match=r"over the limit of 1,073,741,824.*`file_bytes`"):
        file.load(OPTIONS)
    file.path.unlink()


def test_a_file_that_changes_during_the_read_is_read_again(file, monkeypatch):
    read_bytes, more = Path.read_bytes, ["0.2\n", "0.1\n"]

    def read_as_it_grows(path):
        content = read_bytes(path)
        if more:
            path.write_bytes(content + more.pop().encode())
        return content

    monkeypatch.setattr(Path, "read_bytes", read_as_it_grows)
    monkeypatch.setattr(listing, "_PAUSES", (0, 0, 0))
    assert file.load(OPTIONS).content == b"p\n0.5\n0.1\n0.2\n"
    more += ["0.3\n"] * 3
    with pytest.raises(UnavailableError, match="still being written"):
        file.load(OPTIONS)


def test_a_stamp_is_kept_only_once_its_tick_is_over(file, monkeypatch):
    written = file.path.stat().st_ctime
    monkeypatch.setattr(time, "time", lambda: written + 1)
    assert file.load(OPTIONS).stamp == ""
    monkeypatch.setattr(time, "time", lambda: written + 3)
    assert file.load(OPTIONS).stamp == file.stamp() != ""


def test_only_a_new_file_with_no_last_line_end_is_given_time_to_grow(file, monkeypatch):
    def finish(seconds):
        if seconds:
            file.path.write_text("p\n0.04\n")

    monkeypatch.setattr(local_files, "_QUIET_SECONDS", 600)
    monkeypatch.setattr(listing, "_PAUSES", (0, 0))
    monkeypatch.setattr(time, "sleep", finish)
    assert file.load(OPTIONS).content == b"p\n0.5\n"
    file.path.write_text("p\n0.0")
    assert file.load(OPTIONS).content == b"p\n0.04\n"


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lists a file's writers")
def test_a_writer_that_has_stalled_in_a_number_is_noticed(file, monkeypatch):
    monkeypatch.setattr(local_files, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(listing, "_PAUSES", (0,))
    with file.path.open("ab", buffering=0) as writer:
        writer.write(b"0.0")
        with pytest.raises(UnavailableError, match="still being written"):
            file.load(OPTIONS)
        writer.write(b"4")
    with file.path.open():
        assert file.load(OPTIONS).content == b"p\n0.5\n0.04"


def test_a_pipe_is_read_once(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=["p\n0.5"], daemon=True).start()
    assert list_local(tmp_path, "pipe").files[0].load(OPTIONS) == (b"p\n0.5", "")

"""Sources at a URL, against an S3 server on loopback."""

import os
import sys
import uuid
from urllib.parse import urlsplit

import boto3
import pytest
from moto.server import ThreadedMotoServer

from fdrflow.model.errors import StorageError, UnavailableError
from fdrstore.sources.listing import without_credentials
from fdrstore.sources.object_stores import StoredFile, list_stored
from fdrstore.sources.table import FileOptions

pytestmark = pytest.mark.slow


def results(id_, p=0.5):
    return f"id,date,p\n{id_},2024-03-01,{p}\n"


@pytest.fixture(scope="module")
def endpoint():
    server = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in {
            "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
            "AWS_ACCESS_KEY_ID": "testing",
            "AWS_SECRET_ACCESS_KEY": "testing",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "no_proxy": "127.0.0.1",
        }.items():
            patch.setenv(name, value)
        yield os.environ["AWS_ENDPOINT_URL"]
    server.stop()


class Bucket:
    def __init__(self, endpoint):
        self.client = boto3.client("s3", endpoint_url=endpoint)
        self.name = uuid.uuid4().hex
        self.url = f"s3://{self.name}"
        self.client.create_bucket(Bucket=self.name)

    def put(self, key, text="", **options):
        self.client.put_object(Bucket=self.name, Key=key, Body=text.encode(), **options)


@pytest.fixture
def bucket(endpoint):
    return Bucket(endpoint)


def configure(project, path):
    project.configure(sources=f'[[sources]]\npath = "{path}"\nstale_after_days = 1e6')


def test_a_url_names_a_file_a_folder_or_a_pattern(bucket):
    for key in (
        "",
        "a.csv",
        "b.json",
        "c.csv.tmp",
        "_SUCCESS",
        "old/d.csv",
        "day=1/",
        "day=1/e.csv",
    ):
        bucket.put(f"out/{key}")
    for path, keys in {
        "out/a.csv": ["a.csv"],
        "out": ["a.csv", "b.json", "day=1/e.csv"],
        "out/": ["a.csv", "b.json", "day=1/e.csv"],
        "out/?.csv": ["a.csv"],
        "out/**/*.csv": ["a.csv", "day=1/e.csv", "old/d.csv"],
        "emptied/*.csv": [],
        "emptied": [],
    }.items():
        labels = [file.label for file in list_stored(f"{bucket.url}/{path}").files]
        assert labels == [f"{bucket.url}/out/{key}" for key in keys], path
    assert list_stored(f"{bucket.url}/out").unfinished == [f"{bucket.url}/out/c.csv.tmp"]


def test_only_new_and_changed_objects_are_fetched(project, bucket, monkeypatch):
    fetched, load = [], StoredFile.load
    monkeypatch.setattr(
        StoredFile, "load", lambda file, *args: fetched.append(file.name.name) or load(file, *args)
    )
    configure(project, f"{bucket.url}/results/*.csv")
    bucket.put("results/a.csv", results("a"))
    bucket.put("results/b.csv", results("b", 7.5))
    assert +project.night().rows == {"decided": 1, "quarantined": 1}
    assert project.quarantine()[0]["source"] == f"{bucket.url}/results/b.csv"

    bucket.put("results/b.csv", results("b", 0.2))
    bucket.put("results/c.csv", results("c"))
    project.night()
    assert project.decided() == {"a": 0.5, "b": 0.2, "c": 0.5}
    assert fetched == ["a.csv", "b.csv", "b.csv", "c.csv"]


def test_a_partitioned_prefix_gives_its_columns(project, bucket):
    bucket.put("out/date=2024-03-02/part-0.csv", "id,p\nhero,0.5\n")
    configure(project, f"{bucket.url}/out")
    project.night()
    assert project.decided("completed_at") == {"hero": "2024-03-02T00:00:00+00:00"}


def test_an_oversize_object_is_refused(bucket):
    bucket.put("a.csv", results("a"))
    with pytest.raises(StorageError, match="has 27 bytes, over the limit of 10"):
        list_stored(bucket.url).files[0].load(FileOptions(len, max_bytes=10, max_rows=1))


@pytest.mark.parametrize("path", ["-typo/out/*.csv", "-typo/*.csv", "-typo/out", "/absent.csv"])
def test_what_does_not_exist_is_no_empty_inbox(bucket, path):
    with pytest.raises(StorageError, match="does not exist; correct the source's `path`"):
        list_stored(bucket.url + path)


@pytest.mark.parametrize("path", ["out/*.csv", "out", "out/a.csv"])
def test_missing_credentials_are_no_empty_inbox(bucket, monkeypatch, path):
    monkeypatch.delenv("AWS_ACCESS_KEY_ID")
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY")
    with pytest.raises(StorageError, match="check the credentials"):
        list_stored(f"{bucket.url}/{path}")


def test_a_store_that_is_down_may_be_tried_again(endpoint, monkeypatch):
    stopped = ThreadedMotoServer("127.0.0.1", port=0, verbose=False)
    stopped.start()
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{stopped.get_host_and_port()[1]}")
    stopped.stop()
    stopped._server.server_close()
    monkeypatch.setenv("AWS_MAX_ATTEMPTS", "1")
    monkeypatch.setattr("s3fs.S3FileSystem.retries", 1)
    with pytest.raises(UnavailableError, match="check that the store is up"):
        list_stored("s3://bucket/out/*.csv")


def test_a_missing_driver_names_the_extra(endpoint, monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3", raising=False)
    with pytest.raises(StorageError, match=r"pip install 'fdrflow\[s3\]'"):
        list_stored("s3://bucket/*.csv")
    with pytest.raises(StorageError, match="Protocol not known: s4"):
        list_stored("s4://bucket/*.csv")


def test_a_signed_url_leaves_its_signature_nowhere(project, bucket):
    bucket.put("a.csv", results("a", 7.5), ACL="public-read")
    url = bucket.client.generate_presigned_url(
        "get_object", {"Bucket": bucket.name, "Key": "a.csv"}
    )
    configure(project, url)
    said = project.night().as_text()
    assert project.quarantine()[0]["source"] == url.partition("?")[0]
    bucket.client.delete_object(Bucket=bucket.name, Key="a.csv")
    said += project.night(fails=True).as_text()
    stored = b"".join(
        path.read_bytes()
        for path in project.folder.iterdir()
        if path.is_file() and path != project.path
    )
    for text in (said, stored.decode("latin-1")):
        assert urlsplit(url).path in text
        assert "Signature" not in text


@pytest.mark.parametrize(
    ("url", "shown"),
    [
        ("sftp://me:p@ss/word@host:22/out/*.csv", "sftp://host:22/out/*.csv"),
        ("https://token@host/a.csv?sv=1&sig=abc", "https://host/a.csv"),
        ("abfs://container@account/a?.csv", "abfs://container@account/a?.csv"),
        ("sftp://host:22/me@home/a.csv", "sftp://host:22/me@home/a.csv"),
    ],
)
def test_a_url_is_shown_without_credentials(url, shown):
    assert without_credentials(url) == shown


@pytest.mark.ledger_only
def test_a_night_writes_the_report_to_a_bucket_as_a_web_page(project, bucket):
    project.configure(f'[report]\npath = "{bucket.url}/site/page.html"')
    project.night()
    page = bucket.client.get_object(Bucket=bucket.name, Key="site/page.html")
    assert page["ContentType"] == "text/html; charset=utf-8"
    assert page["Body"].read().endswith(b"</html>")

    project.configure('[report]\npath = "s3://no-such-bucket/page.html"')
    assert project.night(fails=True).failures == [
        "the report: the bucket of s3://no-such-bucket/page.html does not exist"
    ]

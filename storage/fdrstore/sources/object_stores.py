"""The files that a URL names, in S3 or anywhere else that fsspec reaches."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any

import fsspec

from fdrflow.model.errors import StorageError, UnavailableError
from fdrstore.sources.listing import (
    NO_FOLDERS,
    Folders,
    Listing,
    Loaded,
    SourceFile,
    is_partition,
    without_credentials,
)
from fdrstore.sources.table import FileOptions

_Details = dict[str, Any]

_WILDCARD = re.compile(r"[*[]|\?(?![\w%.-]+=)")
# In these a folder is only the start of its files' names, so an emptied one does not exist.
_BUCKETS = {"s3", "s3a", "gs", "gcs", "abfs", "abfss", "az", "memory"}
# These change with the content. A time of modification may not, within its second.
_VERSIONS = ("ETag", "etag", "generation", "md5Hash")


@dataclass
class StoredFile(SourceFile):
    store: Any = field(repr=False)
    key: str = field(repr=False)
    listed: _Details = field(repr=False)

    def stamp(self) -> str:
        return _stamp(self.listed)

    def _load_if_still(self, options: FileOptions) -> Loaded | None:
        with _explained("the file"):
            before = self.store.info(self.key)
            options.refuse_oversize(before.get("size") or 0, "has")
            # A size that the store does not state is still bounded.
            if before.get("size") is None:
                with self.store.open(self.key, "rb") as file:
                    content = file.read(options.max_bytes + 1)
            else:
                content = self.store.cat_file(self.key)
            options.refuse_oversize(len(content), "has at least")
            after = self.store.info(self.key)
        still = all(before.get(name) == after.get(name) for name in ("size", "mtime", *_VERSIONS))
        return Loaded(content, _stamp(before)) if still else None


def list_stored(url: str) -> Listing:
    """List the files that a URL names: one object, a prefix or a wildcard pattern."""
    protocol = url.partition("://")[0].rpartition("::")[2]
    with _explained(without_credentials(url)):
        store, path = _open(url, protocol)
        wildcard = _WILDCARD.search(path)
        root = path[: wildcard.start()].rpartition("/")[0] if wildcard else path.rstrip("/")
        try:
            if not wildcard and (details := store.info(path))["type"] == "file":
                label = without_credentials(url)
                name = PurePosixPath(PurePosixPath(label).name)
                return Listing([StoredFile(label, name, NO_FOLDERS, store, path, details)])
            # Unlike glob, ls fails when it may not look, and so is asked first.
            found = dict(_in_partitions(store, root, enter=not wildcard))
        except FileNotFoundError:
            if protocol not in _BUCKETS or (not wildcard and PurePosixPath(path).suffix):
                raise
            store.ls(root.lstrip("/").partition("/")[0])
            return Listing()
        if wildcard:
            found = store.glob(path, detail=True)
    listing = Listing()
    for key, details in sorted(found.items()):
        if details["type"] == "file" and not key.endswith("/"):
            label = without_credentials(store.unstrip_protocol(key))
            name = PurePosixPath(without_credentials(key.removeprefix(root)).lstrip("/"))
            listing.add(StoredFile(label, name, Folders.above(name), store, key, details), path)
    return listing


def write_page(url: str, html: bytes) -> None:
    """Replace an object with a web page. A store shows the old one until the new one is whole."""
    with _explained(without_credentials(url), "written"):
        store, path = _open(url, url.partition("://")[0])
        try:
            # With no type, S3 has a browser download the page and not show it.
            store.pipe_file(path, html, ContentType="text/html; charset=utf-8")
        except FileNotFoundError:
            raise StorageError(f"the bucket of {without_credentials(url)} does not exist") from None


def _open(url: str, protocol: str) -> tuple[Any, str]:
    try:
        # A cached listing would hide new files from a second run in the same process.
        store, path = fsspec.url_to_fs(url, skip_instance_cache=True, use_listings_cache=False)
    except ImportError as error:
        remedy = "pip install 'fdrflow[s3]'" if protocol in ("s3", "s3a") else str(error)
        raise StorageError(f"the driver for {protocol}:// is not installed: {remedy}") from None
    return store, path


def _in_partitions(store: Any, folder: str, *, enter: bool) -> Iterator[tuple[str, _Details]]:
    for details in store.ls(folder, detail=True):
        key = details["name"].rstrip("/")
        if details["type"] != "directory":
            yield details["name"], details
        elif enter and key != folder and is_partition(key.rpartition("/")[2]):
            yield from _in_partitions(store, key, enter=True)


def _stamp(details: _Details) -> str:
    version = next(filter(None, map(details.get, _VERSIONS)), None)
    return f"{details.get('size')} {version}" if version else ""


@contextmanager
def _explained(subject: str, verb: str = "read") -> Iterator[None]:
    """Turn a driver's error into ours, without the credentials of any URL that it quotes."""
    try:
        yield
    except StorageError:
        raise
    except Exception as error:
        kind = type(error).__name__
        cause = f"{subject} cannot be {verb} ({without_credentials(str(error)) or kind})"
        if _is_unreachable(error):
            raise UnavailableError(
                f"{cause}; check that the store is up, and its address"
            ) from None
        if isinstance(error, FileNotFoundError):
            raise StorageError(f"{subject} does not exist; correct the source's `path`") from None
        if isinstance(error, PermissionError) or re.search("Credential|Auth", kind):
            raise StorageError(f"{cause}; check the credentials in the environment") from None
        raise StorageError(cause) from None


def _is_unreachable(error: BaseException | None) -> bool:
    kinds = " ".join(kind.__name__ for kind in type(error).__mro__)
    return error is not None and (
        bool(re.search("Connect|Timeout", kinds)) or _is_unreachable(error.__cause__)
    )

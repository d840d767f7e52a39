"""A source's files, wherever they lie, and reading one whole although it may be changing."""

import time
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from pathlib import PurePath
from typing import NamedTuple

from fdrstore.errors import UnavailableError
from fdrstore.sources.names import is_never_data, is_unfinished
from fdrstore.sources.partitions import Folders
from fdrstore.sources.table import FileOptions

_PAUSES = (0, 0.2, 0.5, 1)


class Loaded(NamedTuple):
    content: bytes
    stamp: str


class StillWrittenError(UnavailableError):
    def __init__(self) -> None:
        super().__init__(
            "the file is still being written. Run again when it is finished; to avoid this, "
            "write it under a name that ends in .tmp and then rename it"
        )


@dataclass
class SourceFile(ABC):
    label: str
    """Names the file in messages and in the ledger."""
    name: PurePath
    folders: Folders

    @abstractmethod
    def stamp(self) -> str:
        """Return text that changes whenever the file does, or "" if there is none."""

    def load(self, options: FileOptions) -> Loaded:
        for pause in _PAUSES:
            time.sleep(pause)
            if loaded := self._load_if_still(options):
                return loaded
        raise StillWrittenError

    @abstractmethod
    def _load_if_still(self, options: FileOptions) -> Loaded | None:
        """Return the content and its stamp, or None if the file is being written."""


@dataclass
class Listing:
    files: list[SourceFile] = field(default_factory=list)
    unfinished: list[str] = field(default_factory=list)
    """The labels of files that were passed over."""
    failures: list[str] = field(default_factory=list)
    """What could not be looked into. While there is any, no file can be called removed."""

    def add(self, file: SourceFile, pattern: str) -> None:
        """Take a file that a folder or pattern gave. A pattern such as *.tmp means what it says."""
        if is_never_data(file.name.name):
            return
        if is_unfinished(file.name) and not is_unfinished(PurePath(PurePath(pattern).name)):
            self.unfinished.append(file.label)
        else:
            self.files.append(file)

"""Failures that are explained in one message rather than a traceback."""

from typing import Any


class Error(Exception):
    """The base of every error that fdrflow raises on purpose."""


class StorageError(Error):
    """Data could not be read or written, and trying again will not help."""


class UnavailableError(StorageError):
    """A database or file is down, locked or changing; a later attempt may work."""


class DuplicateError(StorageError):
    """A table refused a row, most likely since it has one with that key."""


class TimeLimitError(StorageError):
    """Something outside did not answer in time. This run does not wait for it again."""


class RefusedError(StorageError):
    """A service has said no to this very request, and would say so again."""


class UsageError(Error):
    """The configuration, an argument or a one-file command's input is wrong: exit status 2."""


class ReadingError(StorageError):
    """A whole file or table is ambiguous or lacks a column, so none of it is read."""


class SettingNeededError(ReadingError):
    """A refusal that a setting can mend."""


class FamilyError(Error):
    """One family cannot be decided; the others go on."""


class CheckError(Error):
    """An expectation could not be evaluated. That is no pass, and no fault of the rows."""


class UnexpectedError(Error):
    """Stands for an exception of a library or of ours, whose own text might hold a secret."""


class RunError(Error):
    """Some part of a run failed. Whatever could go on did, and `summary` says what was done."""

    def __init__(self, message: str, summary: Any = None) -> None:
        super().__init__(message)
        self.summary = summary

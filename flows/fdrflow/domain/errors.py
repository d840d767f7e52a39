"""Failures that are explained in one message rather than a traceback."""

from fdrstore.errors import StorageError


class UsageError(Exception):
    """The configuration, an argument or a one-file command's input is wrong: exit status 2."""


class ReadingError(StorageError):
    """A whole file or table is ambiguous or lacks a column, so none of it is read."""


class FamilyError(Exception):
    """One family cannot be decided; the others go on."""


class CheckError(Exception):
    """An expectation could not be evaluated. That is no pass, and no fault of the rows."""


EXPLAINED = (UsageError, StorageError, FamilyError, CheckError)

"""Failures of storage, worded for the person who has to mend them."""


class Error(Exception):
    """The base of every error that fdrflow raises on purpose."""


class StorageError(Error):
    """Data could not be read or written, and trying again will not help."""


class UnavailableError(StorageError):
    """A database or file is down, locked or changing; a later attempt may work."""

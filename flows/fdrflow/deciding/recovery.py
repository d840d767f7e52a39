"""Giving a ledger that was lost or rolled back whatever the warehouse still knows."""

from fdrflow.job import Job

RECOVERING = "recovering"


def recover(job: Job) -> None:
    raise NotImplementedError

"""From the sources into the ledger: pull, check and record."""

"""Taking rows from the sources into the ledger."""

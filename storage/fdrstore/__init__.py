"""Data at rest: sources, the ledger and the warehouse. Internal to the `fdrflow` application."""

"""Checking the ledger against a replay, and the warehouse against the ledger."""

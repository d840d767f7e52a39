"""The record step: one transaction gives every row that was read its place in the ledger."""

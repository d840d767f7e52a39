"""Paying what the outbox owes: the warehouse, events and digests."""

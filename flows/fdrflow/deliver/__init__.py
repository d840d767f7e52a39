"""Delivering what is pending in the outbox: the warehouse, events and digests."""

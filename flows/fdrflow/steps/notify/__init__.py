"""Digests, and their way from the outbox to people."""

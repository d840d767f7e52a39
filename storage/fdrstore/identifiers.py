"""Identifiers derived from content, so that every run and every replay finds the same ones."""

import hashlib
import json


def derive_id(*parts: object) -> str:
    """Return 32 hex digits for JSON-like `parts`. Ledgers store these: never change the recipe."""
    return hashlib.sha256(_encode(parts).encode()).hexdigest()[:32]


_encode = json.JSONEncoder(separators=(",", ":"), sort_keys=True, default=str).encode

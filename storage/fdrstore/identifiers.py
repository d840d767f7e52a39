"""Identifiers derived from content, so that every run and every replay finds the same ones."""

import hashlib
from json import encoder


def derive_id(*parts: object) -> str:
    """Return 32 hex digits for JSON-like `parts`. Ledgers store these: never change the recipe."""
    return hashlib.sha256("".join(_encode(parts, 0)).encode()).hexdigest()[:32]


# What json.dumps(separators=(",", ":"), sort_keys=True, default=str) builds anew for each call.
_encode = encoder.c_make_encoder(  # type: ignore[attr-defined]
    None, str, encoder.encode_basestring_ascii, None, ":", ",", True, False, True
)

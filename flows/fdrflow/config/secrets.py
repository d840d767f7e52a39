"""`${NAME}` references, and keeping what they resolve to out of every message.

URLs stay unresolved in the configuration and are resolved where they are used, so the
configuration can be passed to workers and a command needs only the secrets that it uses.
"""

import os
import re
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any
from urllib.parse import quote, unquote

from fdrflow.model.errors import Error, UsageError
from fdrflow.model.wording import storable

_REFERENCE = re.compile(r"\$\{([^}]*)\}")
_BLOCK = "prefect-secret:"
_USER_BEFORE = re.compile(r"://[^/@]*$")
_USER_PASSWORD = re.compile(r"://[^:/@]*:(.+)@")
_QUERY_PASSWORD = re.compile(
    r"[?&](?:pass|\w*password|pwd|\w*token|\w*key|\w*secret)=([^&]+)", re.IGNORECASE
)

# A secret this long is hidden even inside a word, as after the %2F of an encoded URL.
_NO_COINCIDENCE = 16
# A run resolves its ledger's URL at every step; a Dask worker must still see a rotated secret.
_KEEP_SECONDS = 60

_hidden: set[str] = set()
_blocks: dict[str, tuple[float, dict[str, Any]]] = {}
_server_for_blocks: Callable[[], AbstractContextManager[object]] = nullcontext


def load_blocks_within(server: Callable[[], AbstractContextManager[object]]) -> None:
    """Say how to reach a Prefect server for a secret block. Unless told, Prefect finds its own."""
    global _server_for_blocks
    _server_for_blocks = server


def only_references(text: str) -> bool:
    return not _REFERENCE.sub("", text)


def needs_prefect(text: str) -> bool:
    return "${" + _BLOCK in text


def expand(text: str, *, secret: bool = False) -> str:
    """Replace each `${NAME}` and `${prefect-secret:name}`. Secret values are hidden from now on."""

    def value_of(reference: re.Match[str]) -> str:
        name = reference[1]
        value = _load_block(name) if name.startswith(_BLOCK) else os.environ.get(name, "")
        if not value:
            raise UsageError(
                f"the configuration uses ${{{name}}}, but that environment variable is not set"
            )
        in_credentials = (
            _USER_BEFORE.search(text[: reference.start()]) and "@" in text[reference.end() :]
        )
        spelled = quote(value, safe="") if in_credentials else value
        if secret or name.startswith(_BLOCK):
            hide(value, spelled)
        return spelled

    expanded = _REFERENCE.sub(value_of, text)
    if secret:
        hide_passwords(expanded)
    return expanded


def hide(*secrets: str) -> None:
    _hidden.update(filter(None, secrets))


def hide_passwords(url: str) -> None:
    found = [*_USER_PASSWORD.findall(url), *_QUERY_PASSWORD.findall(url)]
    # An @ may belong to the password, or come after the host.
    for password in (*found, *(secret.partition("@")[0] for secret in found)):
        hide(password, unquote(password))


def scrub(text: str) -> str:
    present = [value for value in _hidden.copy() if value in text]
    for value in sorted(present, key=len, reverse=True):
        if len(value) >= _NO_COINCIDENCE:
            text = text.replace(value, "***")
        else:
            text = re.sub(rf"(?<![^\W_]){re.escape(value)}(?![^\W_])", "***", text)
    return text


def describe(error: BaseException) -> str:
    """Return a failure as text that is safe to store and show."""
    text = str(error) if isinstance(error, Error) else f"{type(error).__name__}: {error}"
    return storable(scrub(text))


def block_data(slug: str) -> dict[str, Any]:
    """Return a Prefect block's fields, whether or not the package that defines it is installed."""
    loaded_at, data = _blocks.get(slug, (0.0, {}))
    if data and time.monotonic() - loaded_at <= _KEEP_SECONDS:
        return data
    kind, _, name = slug.partition("/")
    try:
        with _server_for_blocks():
            from prefect import get_client

            with get_client(sync_client=True) as client:
                data = client.read_block_document_by_name(name, kind).data
    except Exception as error:
        named = f"secret block {name!r}" if kind == "secret" else f"block {slug!r}"
        raise UsageError(
            f"the Prefect {named} cannot be loaded ({type(error).__name__}); "
            "check its name and PREFECT_API_URL"
        ) from None
    _blocks[slug] = time.monotonic(), data
    return data


def _load_block(reference: str) -> str:
    name = reference.removeprefix(_BLOCK)
    if not (value := str(block_data(f"secret/{name}").get("value") or "")):
        _blocks.pop(f"secret/{name}", None)
        raise UsageError(f"the Prefect secret block {name!r} is empty; give it a value")
    return value

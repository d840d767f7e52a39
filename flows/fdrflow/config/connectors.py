"""Prefect's database blocks as a URL and a driver's arguments."""

import json
from base64 import b64encode
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

from fdrflow.config import secrets
from fdrflow.model.errors import UsageError

Connection = tuple[str, dict[str, Any]]
_Data = Mapping[str, Any]
_ASYNC_DRIVERS = ("asyncpg", "aiosqlite", "asyncmy", "aiomysql")


def connection_of(block: str) -> Connection:
    """Return the connection in the Prefect block TYPE/NAME, by default a SqlAlchemyConnector."""
    kind, _, name = block.rpartition("/")
    if (kind := kind or "sqlalchemy-connector") not in _KINDS:
        raise UsageError(f"`block` is TYPE/NAME, and the type is one of {', '.join(_KINDS)}")
    url, arguments = _KINDS[kind](secrets.block_data(f"{kind}/{name}"))
    secrets.hide_passwords(url)
    return url, arguments


def _sqlalchemy(data: _Data) -> Connection:
    url = parts = data["connection_info"]
    if isinstance(parts, dict):
        login = ":".join(
            quote(parts[key], safe="") for key in ("username", "password") if parts.get(key)
        )
        host = (f"{login}@" if login else "") + (parts.get("host") or "")
        host += f":{parts['port']}" if parts.get("port") else ""
        query = f"?{urlencode(parts['query'])}" if parts.get("query") else ""
        url = f"{parts['driver']}://{host}/{parts.get('database') or ''}{query}"
    scheme, _, rest = url.partition("://")
    database, _, driver = scheme.partition("+")
    # Its driver may be one that a night cannot use, or that only its author has installed.
    is_ours = driver in _ASYNC_DRIVERS or scheme == "postgresql+psycopg2"
    return f"{database if is_ours else scheme}://{rest}", data.get("connect_args") or {}


def _snowflake(data: _Data) -> Connection:
    login = data["credentials"]
    names = "user password authenticator token role workload_identity_provider"
    arguments = {name: login[name] for name in names.split() if login.get(name)}
    if path := login.get("private_key_path"):
        arguments["private_key_file"] = str(Path(path).expanduser())
        arguments["private_key_file_pwd"] = login.get("private_key_passphrase")
    elif pem := login.get("private_key"):
        arguments["private_key"] = _der(pem, login.get("private_key_passphrase"))
    place = f"{login['account']}/{data['database']}/{data.get('schema') or data['schema_']}"
    return f"snowflake://{place}?{urlencode({'warehouse': data['warehouse']})}", arguments


def _der(pem: str, passphrase: str | None) -> bytes:
    from cryptography.hazmat.primitives import serialization as keys

    key = keys.load_pem_private_key(pem.encode(), passphrase.encode() if passphrase else None)
    return key.private_bytes(keys.Encoding.DER, keys.PrivateFormat.PKCS8, keys.NoEncryption())


def _bigquery(data: _Data) -> Connection:
    login, query = data["gcp_credentials"], {}
    if info := login.get("service_account_info"):
        query["credentials_base64"] = encoded = b64encode(json.dumps(info).encode()).decode()
        secrets.hide(encoded)
    elif file := login.get("service_account_file"):
        query["credentials_path"] = str(Path(file).expanduser())
    project = login.get("project") or (info or {}).get("project_id", "")
    return f"bigquery://{project}?{urlencode(query)}", {}


_KINDS: dict[str, Callable[[_Data], Connection]] = {
    "sqlalchemy-connector": _sqlalchemy,
    "snowflake-connector": _snowflake,
    "bigquery-warehouse": _bigquery,
}

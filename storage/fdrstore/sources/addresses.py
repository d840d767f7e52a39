"""Telling a URL from a local path, and showing one without its credentials."""

import re

_URL = re.compile(r"(\w+::)*[a-zA-Z][\w+.-]+://")
# An @ may belong to the password. Azure's container@account has no colon, and is no credential.
_USER_AND_PASSWORD = re.compile(r"(?<=://)[^/:@\s]*:(?!\d+/)[^\s]*@|(?<=https://)[^/@\s]+@")
# A ? with no key after it is a wildcard.
_QUERY = re.compile(r"\?[\w%.-]+=[^\s'\"]*")


def is_url(path: str) -> bool:
    return bool(_URL.match(path))


def without_credentials(text: str) -> str:
    return _QUERY.sub("", _USER_AND_PASSWORD.sub("", text))

"""Links into the published report."""

from urllib.parse import quote, urldefrag, urlencode


def panel_link(url: str, family: str, experiment_id: str) -> str:
    """Return the address that opens one experiment's panel in the report at `url`.

    The names follow the `#`, so no server sees them. Whatever in them could end a link in
    Markdown, HTML or Slack is percent-encoded, as is a final full stop, which mail readers drop.
    """
    names = urlencode({"in": family, "open": experiment_id}, quote_via=quote)
    return f"{urldefrag(url).url}#{names.replace('.', '%2E')}"

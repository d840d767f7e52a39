"""Lets MkDocs follow links that are written for reading the repository as plain files.

The README becomes the home page, and a linked file outside docs/ becomes a page that shows it. A
picture is copied as it is.
"""

import mimetypes
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files, InclusionLevel
from mkdocs.structure.pages import Page
from pygments.formatters import HtmlFormatter

_ROOT = Path(__file__).parents[2]
_LINK = re.compile(r"(?<=\]\()(?!\w+:|#)[^)#\s]+")
_TOP_PAGES = {
    "README.md": "index.md",
    "CONTRIBUTING.md": "CONTRIBUTING.md",
    "CHANGELOG.md": "CHANGELOG.md",
}
_origins: dict[str, str] = {}


def on_files(files: Files, config: MkDocsConfig) -> Files:
    _origins.clear()
    _origins.update({page.src_uri: f"docs/{page.src_uri}" for page in files.documentation_pages()})
    waiting = [*_TOP_PAGES, *_origins.values()]
    for origin in waiting:  # It grows as links lead out of docs/.
        path, uri = _ROOT / origin, _uri(origin)
        if _is_picture(origin):
            files.append(File.generated(config, uri, abs_src_path=str(path)))
            continue
        text = _as_page(origin)
        if uri not in _origins:
            _origins[uri] = origin
            listed = InclusionLevel.INCLUDED if origin in _TOP_PAGES else InclusionLevel.NOT_IN_NAV
            files.append(File.generated(config, uri, content=text, inclusion=listed))
        for target in _targets(origin, text) if path.suffix == ".md" else ():
            if not target.startswith("docs/") and target not in waiting:
                waiting.append(target)
    colours = HtmlFormatter().get_style_defs(".codehilite")
    files.append(File.generated(config, "code.css", content=colours))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    origin, folder = _origins[page.file.src_uri], posixpath.dirname(page.file.src_uri)
    if not origin.endswith(".md"):
        return markdown
    return _LINK.sub(
        lambda link: posixpath.relpath(_uri(_target(origin, link[0])), folder or "."), markdown
    )


def _target(origin: str, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(origin), link))


def _targets(origin: str, text: str) -> list[str]:
    """A target that does not exist is left for MkDocs to report."""
    found = (_target(origin, link) for link in _LINK.findall(text))
    return [target for target in found if (_ROOT / target).exists()]


def _uri(origin: str) -> str:
    if origin.startswith("docs/"):
        return origin.removeprefix("docs/")
    if _is_picture(origin):
        return f"repository/{origin}"
    return _TOP_PAGES.get(origin) or f"repository/{origin.removesuffix('.md')}.md"


def _is_picture(origin: str) -> bool:
    return (mimetypes.guess_type(origin)[0] or "").startswith("image/")


def _as_page(origin: str) -> str:
    path = _ROOT / origin
    if path.suffix == ".md":
        return path.read_text(encoding="utf-8")
    if path.is_file():
        return f"# {origin}\n\n{_fenced(path)}"
    shown = [file for file in sorted(path.rglob("*")) if file.suffix in (".py", ".sql", ".yml")]
    return f"# {origin}\n\n" + "".join(
        f"## {file.relative_to(path)}\n\n{_fenced(file)}" for file in shown
    )


def _fenced(path: Path) -> str:
    language = {".yml": "yaml"}.get(path.suffix, path.suffix[1:] or "text")
    return f"````{language}\n{path.read_text(encoding='utf-8')}````\n\n"

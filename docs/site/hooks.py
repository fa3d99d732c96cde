"""What MkDocs needs to make a site of pages that are also read in the repository.

A page may link to any file of the repository. Such a file gets a page under `repository/`, and
the link is pointed there. The API reference is filled in from each package's `__all__`.
"""

import ast
import posixpath
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[2]
OUTSIDE = "repository/"
_SUBPACKAGES = "policies data checks ope callbacks testing datasets envs npiv"
PACKAGES = ("", *(f".{name}" for name in _SUBPACKAGES.split()))

_LANGUAGES = {".py": "python", ".toml": "toml", ".cff": "yaml", ".txt": "text", "": "text"}
# Code is matched too, only so that brackets in it are left alone.
_LINK = re.compile(r"^```.*?^```|`[^`\n]*`|\]\((?!\w+:)([^)#\s]+)(#[^)\s]*)?\)", re.S | re.M)

_sources: dict[str, str] = {}  # For each page of the site, its path in the repository.


def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add whatever the pages link to, and whatever that links to."""
    _sources.clear()
    _sources.update({page.src_uri: f"docs/{page.src_uri}" for page in files.documentation_pages()})
    waiting = list(files.documentation_pages())
    while waiting:
        page = waiting.pop()
        for link in _LINK.finditer(page.content_string):
            path = _resolve(page.src_uri, link[1] or "")
            if not link[1] or not (ROOT / path).exists() or _address(path) in files.src_uris:
                continue
            file = File.generated(config, _address(path), content=_content(path))
            files.append(file)
            _sources[file.src_uri] = f"{path}/." if (ROOT / path).is_dir() else path
            waiting += [file] if file.is_documentation_page() else []
    return files


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    here = page.file.src_uri

    def pointed(link: re.Match[str]) -> str:
        if not link[1]:
            return link[0]
        target = posixpath.relpath(
            _address(_resolve(here, link[1])), posixpath.dirname(here) or "."
        )
        return f"]({target}{link[2] or ''})"

    return _LINK.sub(pointed, markdown) + (_reference() if here == "api.md" else "")


def _resolve(page: str, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(_sources[page]), link))


def _address(path: str) -> str:
    """Where a path of the repository is on the site. MkDocs skips names that begin with a dot."""
    if path.startswith("docs/") and path.endswith((".md", ".png", ".svg")):
        return path.removeprefix("docs/")
    is_shown = (ROOT / path).is_dir() or Path(path).suffix in _LANGUAGES
    return OUTSIDE + path.lstrip(".") + (".md" if is_shown else "")


def _content(path: str) -> str | bytes:
    source = ROOT / path
    if source.is_dir():
        names = sorted(e.name for e in source.iterdir() if e.is_file() and e.name[0] not in "._")
        return f"# `{path}`\n\n" + "".join(f"- [{name}]({name})\n" for name in names)
    if source.suffix in _LANGUAGES:
        return f"# `{path}`\n\n````{_LANGUAGES[source.suffix]}\n{source.read_text('utf-8')}\n````\n"
    return source.read_bytes()


def _reference() -> str:
    """A section for each package. A name is shown once, in the first that exports it."""
    lines, shown = [], {package.lstrip(".") for package in PACKAGES}
    for package in (f"specope{suffix}" for suffix in PACKAGES):
        path = ROOT / package.replace(".", "/")
        tree = ast.parse(
            (path / "__init__.py" if path.is_dir() else path.with_suffix(".py")).read_bytes()
        )
        (names,) = (
            ast.literal_eval(node.value)
            for node in tree.body
            if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "__all__"
        )
        lines += [f"## `{package}`", (ast.get_docstring(tree) or "").partition("\n\n")[0]]
        new = sorted(set(names) - shown, key=lambda name: (not name.islower(), name))
        lines += [f"::: {package}.{name}" for name in new]
        shown.update(names)
    return "\n\n" + "\n\n".join(lines) + "\n"

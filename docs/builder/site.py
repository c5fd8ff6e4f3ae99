"""Lays the pages out for Sphinx, with their fresh outputs and pictures, and builds the site."""

import posixpath
import re
import shutil
from collections.abc import Mapping
from pathlib import Path

from sphinx.cmd.build import build_main

from docs.builder import reference
from docs.builder.examples import Run
from docs.builder.sources import ROOT, Page

STAGE, OUTPUT = ROOT / "build/pages", ROOT / "build/site"
_FENCED = re.compile(r"(^````.*?^````$|^```.*?^```$|^<!-- setup$.*?^-->$)", re.DOTALL | re.MULTILINE)
_LINK = re.compile(r"(?<=\]\()(?![a-z]+:|/)([^)#\s]+)(?=(?:#[^)\s]*)?\))")
_ENTRY = re.compile(r"^(?:- |\| )\[([^\]]+)\]\(([^)#]+)\.md\)", re.MULTILINE)
# The README is built for the sake of its links. The site has its own first page.
_APART = "---\norphan: true\nnosearch: true\n---\n"


def build(finished: list[tuple[Page, Run]]) -> list[str]:
    """Build the site, and return its faults. Sphinx prints its own, such as a broken link."""
    for folder in (STAGE, OUTPUT):
        shutil.rmtree(folder, ignore_errors=True)
    addresses = {page.path: f"{page.address}.md" for page, _ in finished if "reference/" not in page.address}
    faults: list[str] = []
    for page, run in finished:
        pictures = [
            example.image
            and "/" + _put(f"drawn/{page.address.replace('/', '-')}-{number}.png", example.image)
            for number, example in enumerate(run.examples)
        ]
        text = _linked(run.markdown(pictures), page, addresses, faults)
        if page.path == reference.CONTENTS and page.stored:
            text = reference.contents(text)
        elif page.address == "index":
            text += _navigation(text)
        elif page.address == "readme":
            text = _APART + text
        elif page.path.suffix == ".ipynb":
            _put(f"tutorials/{page.path.name}", page.path.read_bytes())
        _put(f"{page.address}.md", text.encode())
    options = ["--quiet", "--fail-on-warning", "--doctree-dir", str(STAGE / ".doctrees")]
    if build_main([*options, "--conf-dir", str(Path(__file__).parent), str(STAGE), str(OUTPUT)]):
        faults.append("Sphinx found the faults above")
    return faults


def _put(address: str, content: bytes) -> str:
    (STAGE / address).parent.mkdir(parents=True, exist_ok=True)
    (STAGE / address).write_bytes(content)
    return address


def _linked(text: str, page: Page, addresses: Mapping[Path, str], faults: list[str]) -> str:
    """Links that work in the repository, made to work in the site. Other files become downloads."""

    def moved(found: re.Match[str]) -> str:
        target = (page.path.parent / found[1]).resolve()
        if target in addresses:
            address = addresses[target]
        elif target.is_file():
            address = _put(f"files/{target.relative_to(ROOT).as_posix()}", target.read_bytes())
        else:
            faults.append(f"{page.name}: the link to {found[1]} leads to no file")
            return found[1]
        return posixpath.relpath(address, posixpath.dirname(page.address) or ".")

    parts = _FENCED.split(text)
    parts[::2] = [_LINK.sub(moved, part) for part in parts[::2]]
    return "".join("" if part.startswith("<!-- setup") else part for part in parts)


def _navigation(index: str) -> str:
    """The sidebar: each heading of the first page, with the links that begin its list's items or its rows."""
    trees = ""
    for section in index.split("\n## ")[1:]:
        if entries := "\n".join(f"{title} <{address}>" for title, address in _ENTRY.findall(section)):
            trees += f"\n```{{toctree}}\n:hidden:\n:caption: {section.splitlines()[0]}\n\n{entries}\n```\n"
    return trees

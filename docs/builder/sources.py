"""The manual's Markdown files and notebooks, as pages."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


@dataclass(frozen=True)
class Page:
    """Markdown for the site.

    Attributes:
        name: What the command line calls it: its file, or the public name that it describes.
        path: The file from which its links start.
        address: Its place in the site, without a suffix.
        stored: The file at `path` is this text, and shows the outputs.
    """

    name: str
    path: Path
    address: str
    text: str
    stored: bool = False


def written() -> Iterator[Page]:
    for path in (*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))):
        name = path.relative_to(ROOT).as_posix()
        yield Page(name, path, path.stem.lower(), path.read_text("utf-8"), stored=True)


def tutorials() -> Iterator[Page]:
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        blocks = []
        for cell in json.loads(path.read_text("utf-8"))["cells"]:
            source = "".join(cell["source"]).strip()
            blocks.append(f"```python\n{source}\n```" if cell["cell_type"] == "code" else source)
        blocks.append(f"To run this page yourself, open {{download}}`its notebook <{path.name}>` in Jupyter.")
        name = path.relative_to(ROOT).as_posix()
        yield Page(name, path, f"tutorials/{path.stem}", "\n\n".join(blocks) + "\n")

"""A page for each public function and class, from its signature and docstring."""

import doctest
import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cache
from typing import Any

import daskpanel as dp
from docs.builder.sources import ROOT, Page

CONTENTS = ROOT / "docs/reference.md"
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n", re.MULTILINE)
_TITLES = {"Args": "Arguments"}
_LISTED = re.compile(r"^- `([\w.]+)`$", re.MULTILINE)
_LONGEST_DEFAULT = 40


@cache
def public() -> dict[str, Any]:
    """Every public function, class and constant, by its name after `dp.`."""
    packages = {"": dp} | {f"{name}.": getattr(dp, name) for name in dp._SUBPACKAGES}
    members = {
        prefix + name: getattr(package, name)
        for prefix, package in packages.items()
        for name in package.__all__
    }
    return {
        name: member for name, member in members.items() if not inspect.ismodule(member) and name[0] != "_"
    }


def pages() -> Iterator[Page]:
    for name, member in public().items():
        if callable(member):
            text = f"# {name}\n\n{_entry(name, member)}"
            if inspect.isclass(member):
                text += "".join(_members(name, member))
            yield Page(name, CONTENTS, f"reference/{name}", text)


def contents(text: str) -> str:
    """reference.md, with each listed name linked to its page and followed by what it does."""

    def line(found: re.Match[str]) -> str:
        summary = (inspect.getdoc(public()[found[1]]) or "").partition("\n\n")[0]
        return f"- [`{found[1]}`](reference/{found[1]}.md): {_prose(summary)}"

    listed = "\n".join(f"reference/{name}" for name in _LISTED.findall(text))
    return f"{_LISTED.sub(line, text)}\n```{{toctree}}\n:hidden:\n\n{listed}\n```\n"


def faults() -> Iterator[str]:
    listed = CONTENTS.read_text("utf-8")
    for name, member in public().items():
        if f"`{name}`" not in listed:
            yield f"docs/reference.md does not list {name}"
        if callable(member) and not member.__doc__:
            yield f"{name} has no docstring"
        elif inspect.isfunction(member) and "Example:" not in str(member.__doc__):
            yield f"the docstring of {name} has no example"


def _members(owner: str, kind: type) -> Iterator[str]:
    for name in dir(kind):
        if not name.startswith("_") and not hasattr(Exception, name):
            yield f"\n## {name}\n\n{_entry(f'{owner}.{name}', getattr(kind, name))}"


def _entry(name: str, member: Any) -> str:
    description, *rest = _SECTION.split((inspect.getdoc(member) or "") + "\n")
    blocks = _paragraphs(description)
    if inspect.isfunction(member):
        blocks.insert(0, f"```{{code-block}} python\n:class: signature\n\n{_signature(name, member)}\n```")
    for title, body in zip(rest[::2], map(textwrap.dedent, rest[1::2]), strict=True):
        blocks.append(f"```{{rubric}} {_TITLES.get(title, title)}\n```")
        if title == "Example":
            code = "".join(each.source for each in doctest.DocTestParser().get_examples(body))
            blocks.append(f"```python\nimport daskpanel as dp\n\n{code}```")
        elif title == "Returns":
            blocks += _paragraphs(body)
        else:
            for item in re.split(r"\n(?=\S)", body.strip()):
                names, _, meaning = item.partition(":")
                blocks.append(f"**{_prose(names)}**\n: {_prose(meaning)}")
    return "\n\n".join(blocks) + "\n"


def _signature(name: str, function: Any) -> str:
    parameters = list(inspect.signature(function).parameters.values())
    method = bool(parameters) and parameters[0].name == "self"
    plain = [
        each.replace(
            annotation=each.empty,
            default=... if len(repr(each.default)) > _LONGEST_DEFAULT else each.default,
        )
        for each in parameters[method:]
    ]
    call = name.rpartition(".")[2] if method else f"dp.{name}"
    return f"{call}{inspect.Signature(plain)}".replace("Ellipsis", "...")


def _paragraphs(text: str) -> list[str]:
    return [
        f"```text\n{textwrap.dedent(each)}\n```" if each.startswith("  ") else _prose(each)
        for each in text.strip("\n").split("\n\n")
    ]


def _prose(text: str) -> str:
    """A docstring is plain text but for its backticks, so that x_i * y_i must not turn into emphasis."""
    parts = " ".join(text.split()).split("`")
    parts[::2] = [re.sub(r"([\\*_<>\[\]$|#&])", r"\\\1", part) for part in parts[::2]]
    return "`".join(parts)

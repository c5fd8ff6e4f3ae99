"""Rewrites reference.md from the public signatures and docstrings. A test keeps the two in step."""

import inspect
from pathlib import Path
from typing import Any

import daskpanel as dp

COMMON = ("tidy", "summary", "plot", "to_xarray", "save")
HEAD = """# Reference

Every public name. `help()` on any of them explains each argument. `python docs/make_reference.py` rewrites
this page.

Every result is immutable and picklable, and has `tidy()`, `summary()`, `plot()`, `to_xarray()` and
`save(path)`. These are listed only where they take more.
"""


def call(name: str, function: Any) -> str:
    parameters = [
        each.replace(annotation=each.empty, default=... if len(repr(each.default)) > 40 else each.default)
        for each in inspect.signature(function).parameters.values()
        if each.name != "self"
    ]
    return f"{name}{inspect.Signature(parameters)}".replace("Ellipsis", "...")


def entry(label: str, member: Any, indent: str = "") -> str:
    text = " ".join((inspect.getdoc(member) or "").partition("\n\n")[0].split()) if member is not None else ""
    return f"{indent}- `{label}`" + (": " + text.replace("*", "\\*") if text else "")


def members(kind: type) -> list[str]:
    lines = []
    for name in (name for name in dir(kind) if not name.startswith("_") and not hasattr(Exception, name)):
        member = getattr(kind, name)
        if not callable(member):
            lines.append(entry(name, member, "  "))
        elif name not in COMMON or (name != "save" and call(name, member) != f"{name}()"):
            lines.append(entry(call(name, member), member, "  "))
    return lines


def reference() -> str:
    lines = [HEAD.rstrip()]
    for package in (dp, dp.funds, dp.banks, dp.simulate):
        lines += ["", f"## `{package.__name__}`", ""]
        for name in sorted(package.__all__, key=lambda name: (not name[0].islower(), name)):
            member = getattr(package, name)
            if inspect.isclass(member):
                lines += [entry(name, member), *members(member)]
            elif callable(member):
                lines.append(entry(call(name, member), member))
            elif not inspect.ismodule(member):
                lines.append(entry(name, None))
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("reference.md").write_text(reference(), "utf-8")

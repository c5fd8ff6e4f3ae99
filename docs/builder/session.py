"""Runs code as a notebook or a shell would, and returns what a reader would see."""

import ast
import contextlib
import functools
import inspect
import io
import shlex
import shutil
import tempfile
import textwrap
import warnings
from pathlib import Path
from typing import Any, Self

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot
from matplotlib.artist import Artist

import daskpanel as dp
from daskpanel.cli._main import main

WIDTH = 100
DOTS_PER_INCH = 160
_PANDAS = {"width": WIDTH, "max_columns": 30, "max_rows": 24, "min_rows": 8, "precision": 4}
_MESSAGES = ("daskpanel: warning:", "daskpanel: error:")


class Session:
    """One page's variables and scratch folder."""

    def __init__(self, data: Path) -> None:
        self._data = data
        self._scope: dict[str, Any] = {"__name__": "__main__"}
        self._stack = contextlib.ExitStack()

    def __enter__(self) -> Self:
        matplotlib.use("agg")
        enter = self._stack.enter_context
        self._folder = Path(enter(tempfile.TemporaryDirectory())).resolve()
        shutil.copytree(self._data, self._folder / self._data.name)
        enter(contextlib.chdir(self._folder))
        for name, value in _PANDAS.items():
            enter(pd.option_context(f"display.{name}", value))
        enter(np.printoptions(precision=4, suppress=True, linewidth=WIDTH))
        enter(xr.set_options(display_width=WIDTH))
        return self

    def __exit__(self, *_: object) -> None:
        pyplot.close("all")
        self._stack.close()

    def python(self, code: str) -> tuple[str, bytes | None]:
        """What the code prints, warns of and ends in, and the last figure that it draws."""
        printed = io.StringIO()
        raises = code.rstrip().endswith("# raises")
        with warnings.catch_warnings(), contextlib.redirect_stdout(printed):
            warnings.simplefilter("always", dp.PanelWarning)
            warnings.simplefilter("error", RuntimeWarning)
            warnings.showwarning = _show_warning
            try:
                value = self._value(code)
            except dp.PanelError as error:
                if not raises:
                    raise
                print(_wrapped(f"PanelError: {error}"))
            else:
                if raises:
                    raise AssertionError("the example should raise a PanelError")
                if value is not None and not _drawn(value):
                    print(repr(value))
        return self._tidy(printed.getvalue()), _figure()

    def shell(self, code: str) -> str:
        """What these `daskpanel` commands print."""
        shown = ""
        for line in code.replace("\\\n", "").splitlines():
            if not (words := shlex.split(line, comments=True)):
                continue
            if words[0] != "daskpanel":
                raise ValueError(f"only daskpanel's commands are run; put {words[0]} in a bash block")
            printed, errors = io.StringIO(), io.StringIO()
            with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(errors):
                status = main(words[1:])
            if bool(status) != line.endswith("# raises"):
                raise RuntimeError(f"exit status {status}: {errors.getvalue()}")
            messages = [each for each in errors.getvalue().splitlines() if each.startswith(_MESSAGES)]
            shown += "".join(f"{_wrapped(each)}\n" for each in messages) + printed.getvalue()
        pyplot.close("all")
        return self._tidy(shown)

    def _value(self, code: str) -> Any:
        tree = ast.parse(code)
        last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) and code.rstrip()[-1] != ";" else None
        exec(compile(tree, "<example>", "exec"), self._scope)
        return last and eval(compile(ast.Expression(last.value), "<example>", "eval"), self._scope)

    def _tidy(self, output: str) -> str:
        lines = output.replace(f"{self._folder}/", "").splitlines()
        return "\n".join(line.rstrip() for line in lines).strip("\n")


def check_calls(code: str) -> None:
    """For code that needs a reader's own files: each `dp.` name exists, and takes the arguments given."""
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Call) and (name := ast.unparse(node.func)).startswith("dp."):
            if "(" in name:
                continue
            function = functools.reduce(getattr, name.split(".")[1:], dp)
            keywords = {each.arg: None for each in node.keywords}
            signature = inspect.signature(function)
            bind = signature.bind_partial if keywords.pop(None, False) is None else signature.bind
            bind(*node.args, **keywords)


def _drawn(value: Any) -> bool:
    """Whether this is what a plotting call returns."""
    return isinstance(value[0] if isinstance(value, list) and value else value, Artist)


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    if issubclass(category, dp.PanelWarning):
        print(_wrapped(f"PanelWarning: {message}"))


def _wrapped(message: str) -> str:
    return "\n".join(textwrap.fill(line, WIDTH, subsequent_indent="  ") for line in message.splitlines())


def _figure() -> bytes | None:
    if not pyplot.get_fignums():
        return None
    image = io.BytesIO()
    pyplot.gcf().savefig(image, format="png", dpi=DOTS_PER_INCH)
    pyplot.close("all")
    return image.getvalue()

"""The entry point. Heavy libraries are imported only once a command is to run."""

import io
import os
import re
import sys
import warnings
from importlib import import_module

from daskpanel._errors import PanelError, PanelWarning
from daskpanel.cli._parser import build_parser

_BAD_INPUT, _INTERRUPTED, _BROKEN_PIPE = 2, 130, 141
# The modules that hold several commands. Any other command's module is named after it.
_FAMILIES = {
    "binscatter": "feols",
    **dict.fromkeys(("one-step", "two-step", "recursive-iv", "fund-scale"), "slopes"),
    **dict.fromkeys(("ols", "fama-macbeth"), "regressions"),
    **dict.fromkeys(("unit-ols", "ivx"), "unit_fits"),
    **dict.fromkeys(("coef-quantiles", "timing"), "quantiles"),
    **dict.fromkeys(("describe", "correlate"), "describe"),
    **dict.fromkeys(("demo", "replicate"), "studies"),
}
_KEYWORD = re.compile(r"(?<![\w'\"`-])([a-z_]+)=(True|\[[^\]]*\])?")


def main(arguments: list[str] | None = None) -> int:
    parsed = build_parser().parse_args(arguments)
    os.environ.setdefault("MPLBACKEND", "agg")
    options = set(vars(parsed))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name that the terminal cannot show is no error

    def report(kind: str, message: object) -> None:
        print(f"daskpanel: {kind}: {_as_flags(' '.join(str(message).split()), options)}", file=sys.stderr)

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", PanelWarning)
            warnings.showwarning = lambda message, *_, **__: report("warning", message)
            family = _FAMILIES.get(parsed.command, parsed.command.replace("-", "_"))
            import_module(f"daskpanel.cli._{family}").COMMANDS[parsed.command](parsed)
            sys.stdout.flush()
    except PanelError as error:
        report("error", error)
        return _BAD_INPUT
    except KeyboardInterrupt:
        return _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # Python flushes once more at exit
        return _BROKEN_PIPE
    return 0


def _as_flags(message: str, options: set[str]) -> str:
    """Messages name options as Python keywords; here they are flags."""

    def flag(found: re.Match[str]) -> str:
        if found[1] not in options:
            return found[0]
        name = "--" + found[1].replace("_", "-")
        if found[2] == "True":
            return name
        if found[2]:
            return f"{name}={found[2].strip('[]').replace(', ', ',')}"
        return name if message[found.end() : found.end() + 1] in ("", " ", ",", ";") else f"{name}="

    return _KEYWORD.sub(flag, message)

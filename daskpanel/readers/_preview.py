"""A quick look at a file: how it would be read, and with which options."""

import html
import inspect
import io
import os
import re
import shlex
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import IO, Any

import pandas as pd

from daskpanel._errors import PanelError, PanelWarning, listing, silenced
from daskpanel._public import public
from daskpanel._secrets import redacted
from daskpanel.engine._storage import PathLike
from daskpanel.panel._checks import find_name
from daskpanel.readers._dialect import head_text, sniff, tables
from daskpanel.readers._excel import read_sheets, sheet_header, top_texts
from daskpanel.readers._files import READERS, Files
from daskpanel.readers._formats import format_of
from daskpanel.readers._guess import likely_keys, usual_width
from daskpanel.readers._header import Header
from daskpanel.readers._options import ReadOptions, Roles, as_tuple
from daskpanel.readers._read import read, requested
from daskpanel.readers._reading import SAMPLE_COLUMNS, Reading
from daskpanel.readers._rows import Batch, Coded
from daskpanel.readers._sources import Source, find_sources
from daskpanel.readers._workbook import Workbook, cell_text

_HEAD_BYTES, _TAIL_BYTES, _HEADER_BYTES = 1 << 17, 1 << 14, 1 << 20
_FORMATS = {"csv": "text", "sas7bdat": "SAS", "xport": "SAS transport", "r": "R"}
_DELIMITERS = {"\t": "tab", " ": "spaces"}


@dataclass(frozen=True)
class Preview:
    """What `preview` found. Printing it shows all of it.

    Attributes:
        facts: The file's format, encoding, delimiter, sheet and header, as far as it has them.
        columns: For each column: "unit", "time", "numbers", "text", "dates" or "blank".
        options: For `read`: those given, and the likely `unit` and `time`.
        notes: What `read` would warn of, such as the rows that it leaves out.
        problem: Why `read` would refuse the file, if it would.
        command: The command line that reads the file with these options.
    """

    facts: dict[str, str]
    columns: dict[str, str]
    options: dict[str, Any]
    notes: list[str]
    problem: str | None
    command: str
    _call: str = field(repr=False)

    def __repr__(self) -> str:
        kinds = {
            kind: [name for name in self.columns if self.columns[name] == kind]
            for kind in self.columns.values()
        }
        lines = [
            *self.facts.items(),
            *((kind.capitalize(), listing(names, 30)) for kind, names in kinds.items()),
            *(("Note", note) for note in self.notes),
            *([("Problem", self.problem)] if self.problem else []),
            ("Command", self.command),
            ("In Python", self._call),
        ]
        text = "\n".join(f"{name:<11}{' '.join(value.splitlines())}" for name, value in lines)
        return "".join(each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in text)

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


@public
def preview(path: PathLike | Sequence[PathLike], **options: Any) -> Preview:
    """Show how `read` would take a file, from a little of it: its header, its columns' kinds, its likely unit
    and time, the rows to be left out, and the call that reads it. Of several files, the first is shown.

    Args:
        options: Any of those of `read`. Without `time` or `wide`, the unit and the time are guessed.

    Example:
        >>> dp.preview("data/simulated_funds.csv")
    """
    defaults = {name: each.default for name, each in inspect.signature(read).parameters.items()}
    options = {
        find_name(name, list(defaults)[1:], "option of read"): value for name, value in options.items()
    }
    given: dict[str, Any] = defaults | {"path": path, "unit": None, "time": None} | options
    sources = find_sources(path, given["storage_options"])
    source, kind = sources[0], format_of(sources[0])
    facts = {"File": source.name + f", the first of {len(sources):,}" * (len(sources) > 1)}
    facts["Format"] = _FORMATS.get(kind, kind.capitalize())
    columns: dict[str, str] = {}
    problem, whole, lines = None, False, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", PanelWarning)
        try:
            with silenced():
                basic = requested(given | {"unit": None, "time": "time", "wide": None}, [source])[0].options
                if kind == "csv":
                    source, lines = _sample(source, basic)
                    whole = lines is None
                if given["time"] is None and given["wide"] is None:
                    guessed = likely_keys(_first_rows(source, kind, replace(basic, sample=True)))
                    if not guessed:
                        raise PanelError("no column looks like dates or periods; name it with time=")
                    options = guessed | {name: value for name, value in options.items() if value is not None}
                files, layout = requested(given | options, [source])
                files = replace(files, options=replace(files.options, sample=True))
                facts |= _layout(source, kind, files.options)
            columns = _kinds(files)
            if whole:
                files.panel(layout)
        except PanelError as error:
            problem = _renumbered(str(error), lines)
    notes = [_renumbered(str(each.message), lines) for each in caught if each.category is PanelWarning]
    tailed = isinstance(source, _Sample) and source.tailed
    facts["Looked at"] = "all of it" if whole else "its start" + " and its end" * tailed
    facts["Looked at"] += f", in the first {SAMPLE_COLUMNS} columns" * (len(columns) > SAMPLE_COLUMNS)
    options = {"unit": None, "time": None} | options
    return Preview(facts, columns, options, list(dict.fromkeys(notes)), problem, *_calls(path, options))


@dataclass(frozen=True)
class _Sample(Source):
    content: bytes = b""
    tailed: bool = False

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        yield io.BytesIO(self.content)


def _sample(source: Source, options: ReadOptions) -> tuple[Source, int | None]:
    """A text file's first and last lines, and the number of the first; None if that is all of it."""
    head = source.head(_HEADER_BYTES + 1)
    if len(head) <= 2 * _HEAD_BYTES:
        return source, None
    encoding, tail = head_text(source, options)[1], b""
    lines = head.decode(encoding, "ignore").splitlines(keepends=True)[:-1]
    count = max(10, len(head[:_HEAD_BYTES].decode(encoding, "ignore").splitlines()) - 1)
    while count > 1 and "".join(lines[:count]).count('"') % 2 and count < len(lines):
        count += 1
    with source.open() as file:
        packed = source.member or type(getattr(file, "raw", None)).__name__ == "_Unpacking"
        if not packed and not encoding.startswith(("utf-16", "utf-32")) and file.seek(0, 2) > 2 * len(head):
            file.seek(-_TAIL_BYTES, 2)
            tail = file.read().partition(b"\n")[2]
    tail = b"" if tail.count(b'"') % 2 else tail
    content = "".join(lines[:count]).encode(encoding) + tail
    return _Sample(source.filesystem, source.path, source.member, content, bool(tail)), count


def _renumbered(message: str, known: int | None) -> str:
    """The lines between a sample's start and its end were not counted."""

    def shown(found: re.Match[str]) -> str:
        if known is None or int(found[2].replace(",", "")) <= known:
            return found[0]
        return "near the end" if found[1] == "line " else "skip= and its label"

    return re.sub("(line |skip=)([0-9][0-9,]*[0-9]|[0-9])", shown, message)


class _Names(Reading):
    def roles(self, names: Any, place: str, hint: str = "") -> Roles:
        self.names = list(names)
        return super().roles(names, place, hint)


def _first_rows(source: Source, kind: str, options: ReadOptions) -> list[list[str]]:
    if kind == "csv":
        choices = list(tables(head_text(source, options)[0], options.delimiter))
        return max(
            choices, key=lambda each: (usual_width(each[3])[0] * (1 - each[1] / 2), usual_width(each[3]))
        )[3]
    if kind == "excel":
        sheets = read_sheets(Workbook(source, sample=True), source.name, options.sheet)
        return max(map(top_texts, sheets.values()), key=usual_width)
    reading = _Names(options)
    try:
        next(READERS[kind](source, reading))
    except PanelError:
        if not hasattr(reading, "names"):
            raise
    for name in reading.names[:5]:  # any column without blanks can stand in for the time
        with suppress(PanelError, StopIteration):
            batch = next(READERS[kind](source, Reading(replace(options, time=name))))
            found = {name: batch.time} | batch.columns
            texts = [_texts(column, len(batch.time.codes)) for column in found.values()]
            return [list(found), *map(list, zip(*texts, strict=True))]
    return []


def _texts(column: Any, rows: int) -> list[str]:
    if isinstance(column, Coded):
        column = [None if code < 0 else column.labels[code] for code in column.codes[:200]]
    cells = [None] * rows if column is None else column
    return ["" if pd.isna(cell) else cell_text(getattr(cell, "item", lambda: cell)()) for cell in cells[:200]]  # noqa: B023


def _layout(source: Source, kind: str, options: ReadOptions) -> dict[str, str]:
    if kind == "csv":
        dialect = sniff(source, options)
        delimiter = _DELIMITERS.get(dialect.delimiter, dialect.delimiter)
        header = _described(dialect.header, dialect.header_lines, "line")
        return {"Encoding": dialect.encoding, "Delimiter": delimiter, "Header": header}
    if kind != "excel":
        return {}
    sheets = read_sheets(Workbook(source, sample=True), source.name, options.sheet)
    headers = {name: sheet_header(rows, None, options) for name, rows in sheets.items()}
    name = max(headers, key=lambda name: headers[name].rank)
    return {"Sheet": name, "Header": _described(headers[name], headers[name].end, "row")}


def _described(header: Header, last: int, noun: str) -> str:
    if not header.rows:
        return "none"
    place = f"{noun} {last}" if len(header.rows) == 1 else f"{noun}s {last - len(header.rows) + 1} to {last}"
    titles = [repr(" ".join(filter(None, row))[:60]) for row in header.above if any(row)]
    return place + f", below the titles {listing(titles, 3)}" * bool(titles)


def _kinds(files: Files) -> dict[str, str]:
    """A wide table is shown with the variables that it becomes."""

    def kinds(batches: Iterator[Batch]) -> dict[str, str]:
        found: dict[str, str] = {}
        for batch in batches:
            for name, column in batch.columns.items():
                dates = isinstance(column, Coded) and column.labels.dtype.kind == "M"
                kind = "dates" if dates else "text" if isinstance(column, Coded) else "numbers"
                found[name] = found.get(name, "blank") if column is None else kind
        return found

    options = files.options
    keys = {} if options.unit is None else {options.unit: "unit"}
    keys |= dict.fromkeys((options.time, *options.time_parts), "time" if options.dated else "unit")
    return keys | files.consumed(kinds)


def _calls(path: Any, options: dict[str, Any]) -> tuple[str, str]:
    """The command line and the Python call. Neither shows a password or the storage options."""
    paths = [redacted(os.fspath(each)) for each in (path if isinstance(path, list | tuple) else [path])]
    options = {name: value for name, value in options.items() if name not in ("storage_options", "store")}
    words = ["daskpanel", "import", *paths, "panel.zarr"]
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        if name == "sheet" and value is not None:
            words += [f"{flag}={each}" for each in as_tuple(value)]
        elif isinstance(value, bool):
            words += {("header", False): [f"{flag}=none"], ("keep", True): [flag]}.get((name, value), [])
        elif value is not None and (name != "calendar" or isinstance(value, str)):
            words.append(f"{flag}={','.join(map(str, as_tuple(value)))}")
    arguments = [
        repr(paths if paths[1:] else paths[0]),
        *(f"{name}={value!r}" for name, value in options.items()),
    ]
    return shlex.join(words), f"daskpanel.read({', '.join(arguments)})"

"""How a delimited text file was saved: its encoding, its delimiter, and where its header is."""

import codecs
import csv
import io
import re
from dataclasses import dataclass
from itertools import islice

from daskpanel._errors import PanelError, listing, warn
from daskpanel.readers._options import ReadOptions
from daskpanel.readers._sources import Source

_HEAD_BYTES = 1 << 20
MOST_TITLE_ROWS = 200
_DELIMITERS = ",;\t|"
_OTHER_READERS = {
    "This file was created ": "read_french, or import it with --kind french",
    "LIQUIDITY FACTORS OF": "read_liquidity, or import it with --kind liquidity",
}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


@dataclass(frozen=True)
class Dialect:
    """`header_lines` counts the lines up to and including the header. An unnamed column's name is ""."""

    encoding: str
    delimiter: str
    header_lines: int
    names: list[str]
    spaced: bool
    ends_in_newlines: bool

    @property
    def columns(self) -> list[str]:
        return filled_names(self.names)


def filled_names(names: list[str]) -> list[str]:
    return [name or f"column_{position}" for position, name in enumerate(names, 1)]


def header_name(cell: str) -> str:
    return " ".join(cell.strip("\u200b\ufeff").split())


def header_rank(cells: list[str], options: ReadOptions) -> tuple[int, ...]:
    """The row that ranks highest, and comes first, is the header."""
    wanted = {str(name).strip().casefold() for name in (options.unit, options.time) if name is not None}
    found, filled = len(wanted & {cell.casefold() for cell in filled_names(cells)}), sum(map(bool, cells))
    return filled > 1, found, filled > 1 if found else filled


def sniff(source: Source, options: ReadOptions) -> Dialect:
    """The header is the first row that names the unit and time columns, under whichever delimiter."""
    head = source.head(_HEAD_BYTES)
    encoding = options.encoding or _encoding(head, source.name)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head).lstrip("\ufeff")
    except LookupError:
        raise PanelError(f"there is no encoding named {encoding!r}") from None
    except UnicodeError as error:
        raise PanelError(f"{source.name} is not in {encoding}: {error}; give the right encoding=") from None
    if not text.strip():
        raise PanelError(f"{source.name} is empty")
    if "\x00" in text:
        raise PanelError(f"{source.name} holds binary data, and is not Parquet, Stata, SAS or Excel")

    if len(head) == _HEAD_BYTES and "\n" not in text and "\r" not in text:
        raise PanelError(
            f"{source.name} starts with a line of over {_HEAD_BYTES >> 20} MB, the limit for a header"
        )
    for mark, reader in _OTHER_READERS.items():
        if mark in text[:40] and re.search("CRSP database|STAMBAUGH", text[:300]):
            raise PanelError(f"{source.name} is a factor file; read it with {reader}")

    if "FFIEC CDR Call" in source.name and str(options.time) not in text[:100_000].partition("\n")[0]:
        raise PanelError(
            f"{source.name} is an FFIEC bulk file; read it with read_ffiec, or import it with --kind ffiec"
        )

    candidates = []
    for delimiter in options.delimiter or _DELIMITERS:
        rows = _rows(text, delimiter)
        for position, (line, cells) in enumerate(rows):
            candidates.append(((*header_rank(cells, options), -line), delimiter, position, rows))
    if not candidates:
        raise PanelError(f"{source.name} has no header row in its first megabyte")
    _, delimiter, position, rows = max(candidates, key=lambda candidate: candidate[0])
    line, names = rows[position]

    # A delimiter may end every row but the header, or the header alone.
    below = [cells for _, cells in rows[position + 1 : -1] or rows[position + 1 :] if any(cells)]
    if below and all(len(cells) == len(below[0]) for cells in below):
        width = len(below[0])
        if not any(names[width:]) and not any(any(cells[len(names) :]) for cells in below):
            names = (names + [""] * width)[:width]
    newlines = not re.search("\r[^\n]", text)
    return Dialect(codecs.lookup(encoding).name, delimiter, line, names, f'{delimiter} "' in text, newlines)


def decoded(source: Source, most: int = 1 << 30) -> str:
    """The text of a small file whose numbers matter and whose stray bytes, in names or notes, do not."""
    content = source.head(most + 1)
    if len(content) > most:
        raise PanelError(f"{source.name} is larger than {most >> 20:,} MB, far more than a file of this kind")
    try:
        return content.decode(_marked_encoding(content) or "utf-8").lstrip("\ufeff")
    except UnicodeError:
        return content.decode("cp1252", errors="replace")


def _rows(text: str, delimiter: str) -> list[tuple[int, list[str]]]:
    """The first rows, each with the number of its last line."""
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    rows = []
    try:
        for cells in islice(reader, MOST_TITLE_ROWS):
            rows.append((reader.line_num, [header_name(cell) for cell in cells]))
    except csv.Error:
        pass  # a field too long for this delimiter to be the right one
    return rows


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if head[offset:200:2].count(0) > len(head[:200]) / 4:
            return encoding
    return None


def _encoding(head: bytes, name: str) -> str:
    if marked := _marked_encoding(head):
        return marked
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        if b"\x00" in head:
            return "latin-1"  # binary data, which the caller refuses
        return _code_page(head, name)
    return "utf-8"


def _code_page(head: bytes, name: str) -> str:
    """Western accents, which come singly among ASCII letters, are read with a warning. A few short names
    are too little to tell other code pages apart, so there the user is asked."""
    runs = re.findall(rb"[\x80-\xff]+", head)
    broken = [run for run in runs if "\ufffd" in run.decode(errors="replace")]
    if len(broken) < len(runs) / 2:
        line = next(
            n for n, text in enumerate(head.splitlines(), 1) if "\ufffd" in text.decode(errors="replace")
        )
        raise PanelError(f"{name} is UTF-8 but for a stray byte in line {line:,}; mend it, or give encoding=")
    among_letters = re.findall(
        rb"(?<=[A-Za-z])[\x80-\xff]{1,2}(?![\x80-\xff])|(?<![\x80-\xff])[\xc0-\xff](?=[A-Za-z]{2})", head
    )
    if len(among_letters) >= 0.7 * len(runs) and "\ufffd" not in head.decode("cp1252", errors="replace"):
        warn(f"{name} is not UTF-8 and was read as cp1252; if its names look wrong, give encoding=")
        return "cp1252"

    from charset_normalizer import from_bytes

    lines = [line for line in head.splitlines()[:20_000] if not line.isascii()]
    guesses = [repr(match.encoding) for match in from_bytes(b"\n".join(lines))] or ["'cp1252'"]
    raise PanelError(f"{name} is not UTF-8; give its encoding=, which may be {listing(guesses)}")

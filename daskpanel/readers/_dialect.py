"""How a delimited text file was saved: its encoding, its delimiter, and where its header is."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

from daskpanel._errors import PanelError, listing, warn
from daskpanel._public._limits import MOST_TITLE_ROWS
from daskpanel.readers._header import Header, find_header, header_name
from daskpanel.readers._options import ReadOptions
from daskpanel.readers._sources import Source

_HEAD_BYTES = 1 << 20
_DELIMITERS = ",;\t|^"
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
    """`header_lines` counts the lines down to the data. `aligned` says that any run of spaces is one delimiter,
    and `spaced` that a space stands between a delimiter and a quote."""

    encoding: str
    delimiter: str
    header_lines: int
    header: Header
    aligned: bool
    spaced: bool
    ends_in_newlines: bool


def single_spaced(text: str) -> str:
    """Columns that are aligned by spaces and tabs, with one space between them."""
    parts = text.split('"')
    parts[::2] = [re.sub(" ?\n ?", "\n", re.sub("[ \t]{2,}|\t", " ", part)) for part in parts[::2]]
    return '"'.join(parts).strip(" ")


def head_text(source: Source, options: ReadOptions) -> tuple[str, str]:
    """The start of a file, and its encoding."""
    head = source.head(_HEAD_BYTES)
    encoding = options.encoding or _encoding(head, source.name)
    try:
        text = codecs.getincrementaldecoder(encoding)().decode(head).lstrip("\ufeff")
    except (LookupError, TypeError, AssertionError):  # some codecs, such as base64, are not for text
        raise PanelError(f"there is no encoding named {encoding!r}") from None
    except UnicodeError as error:
        raise PanelError(f"{source.name} is not in {encoding}: {error}; give the right encoding=") from None
    if not text.strip():
        raise PanelError(f"{source.name} is empty")
    if "\x00" in text:
        raise PanelError(f"{source.name} holds binary data, and is not Parquet, Stata, SAS, R or Excel")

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
    return text, codecs.lookup(encoding).name


def sniff(source: Source, options: ReadOptions) -> Dialect:
    """The delimiter is the one under which a header names the unit and time columns."""
    text, encoding = head_text(source, options)
    candidates = []
    for delimiter, aligned, lines, rows in tables(text, options.delimiter):
        header = find_header(rows, lines, options)
        below = [cells for cells in rows[header.end :] if any(cells)]
        fitting = sum(len(cells) == len(header.names) for cells in below) / max(1, len(below))
        if (
            options.delimiter or not aligned or fitting >= 0.5
        ):  # a title, too, may have the names among its words
            rank = (
                *header.rank,
                fitting >= 0.5,
                not aligned,
                sum(map(bool, header.names)),
                len(header.names),
            )
            candidates.append((rank, delimiter, aligned, [0, *lines][header.end], header, below))
            if header.rank == (len(options.keys), True) and fitting == 1 and below and delimiter == ",":
                break
    if not candidates:
        raise PanelError(f"{source.name} has no header row in its first megabyte")
    _, delimiter, aligned, line, header, below = max(candidates, key=lambda candidate: candidate[0])

    # A delimiter may end every row but the header, or the header alone.
    names, width = header.names, Counter(map(len, below)).most_common(1)[0][0] if below else 1
    usual = [cells for cells in below if len(cells) == width]
    if width > 1 and not any(names[width:]) and not any(any(cells[len(names) :]) for cells in usual):
        header = replace(header, names=(names + [""] * width)[:width])
    spaced = not aligned and f'{delimiter} "' in text
    return Dialect(encoding, delimiter, line, header, aligned, spaced, not re.search("\r[^\n]", text))


def tables(text: str, delimiter: str | None) -> Iterator[tuple[str, bool, list[int], list[list[str]]]]:
    """The first rows under each delimiter: whether it is a run of spaces, each row's last line, and its cells."""
    for each in delimiter or _DELIMITERS:
        if each != _DELIMITERS[0] and not delimiter and each not in text:
            continue
        lines, rows = _rows(text, each)
        if rows and (each != " " or (all(rows[0]) and len({len(row) for row in rows if row}) == 1)):
            yield each, False, lines, rows
    if delimiter in (None, " "):
        start = "".join(islice(io.StringIO(text, newline=None), MOST_TITLE_ROWS))
        lines, rows = _rows(single_spaced(start), " ")
        if rows:
            yield " ", True, lines, rows


def decoded(source: Source, most: int = 1 << 30) -> str:
    """The text of a small file whose numbers matter and whose stray bytes, in names or notes, do not."""
    content = source.head(most + 1)
    if len(content) > most:
        raise PanelError(f"{source.name} is larger than {most >> 20:,} MB, far more than a file of this kind")
    try:
        return content.decode(_marked_encoding(content) or "utf-8").lstrip("\ufeff")
    except UnicodeError:
        return content.decode("cp1252", errors="replace")


def _rows(text: str, delimiter: str) -> tuple[list[int], list[list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=delimiter != " ")
    lines, rows = [], []
    try:
        for cells in islice(reader, MOST_TITLE_ROWS):
            lines.append(reader.line_num)
            rows.append([header_name(cell) for cell in cells])
    except csv.Error:
        pass  # a field too long for this delimiter to be the right one
    return lines, rows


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

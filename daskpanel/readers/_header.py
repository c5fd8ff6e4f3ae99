"""Finding a table's header among the first rows of a text file or a sheet."""

import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import count, takewhile

from daskpanel._errors import PanelError
from daskpanel.readers._cells import ERROR_CODE, is_blank, is_number
from daskpanel.readers._labels import is_aggregate
from daskpanel.readers._options import ReadOptions, Roles, folded
from daskpanel.readers._reading import Reading

_MOST_HEADER_ROWS = 4

Rows = Sequence[Sequence[str]]


def header_name(cell: str) -> str:
    return " ".join(cell.strip("\u200b\ufeff").split())


def filled_names(names: Sequence[str]) -> list[str]:
    return [name or f"column_{position}" for position, name in enumerate(names, 1)]


@dataclass(frozen=True)
class Header:
    """An unnamed column's name is "". The data start at the row `end`, counted from 0.

    `rank` says how well it fits the options: the keys that it names, and whether it has several cells.
    """

    names: list[str]
    end: int
    rank: tuple[int, bool]
    rows: Rows = ()
    above: Rows = ()
    hint: str = ""
    unwanted: dict[str, str] = field(default_factory=dict)  # columns, and what they are

    @cached_property
    def columns(self) -> list[str]:
        return filled_names(self.names)

    def roles(self, reading: Reading, place: str, absent: Sequence[str] = ()) -> Roles:
        options = reading.options
        asked = set(map(folded, options.columns or ())) | options.keys
        unwanted = {
            name: kind
            for name, kind in self.unwanted.items()
            if not options.keeps(name) and folded(name) not in asked
        }
        for name, kind in unwanted.items():
            if options.columns is None and folded(re.sub("_[0-9]+$", "", name)) not in options.skipped_labels:
                reading.leave_out(kind, name, place, "keep=True keeps")
        left = {*unwanted, *absent}
        roles = reading.roles([name for name in self.columns if name not in left], place, self.hint)
        time = self.columns.index(roles.time)
        for row in self.above if options.dated and not options.header_lines else ():
            if len(row) == len(self.names) and all(row) and _is_data(row) and options.is_period(row[time]):
                reading.leave_out("row like data above the header, in a line", " ".join(row), place)
        return roles


def find_header(rows: Rows, lines: Sequence[int], options: ReadOptions) -> Header:
    """The header is the row that names the key columns, with the rows next to it that complete its names."""
    if options.header_lines:
        if options.header_lines[-1] > lines[-1]:
            raise PanelError(
                f"header names line {options.header_lines[-1]}; it can be one of the first {lines[-1]}"
            )
        block = sorted({bisect_left(lines, line) for line in options.header_lines})
        return _header(rows, block, _joined([rows[i] for i in block], options), options)
    if options.header is not None:
        return _headless(rows, [str(name) for name in options.header], options)
    anchor = _anchor(rows, options)
    named = options.keys <= set(map(folded, filled_names(rows[anchor])))
    if not named and all(re.fullmatch("column_[0-9]+", key) for key in options.keys):
        return _headless(rows, [], options)
    block, names = [anchor], list(rows[anchor])
    if named and _lacks_names(names, options):
        block = _block(rows, anchor, options)
        names = _completed([rows[i] for i in block], block.index(anchor), options)
        block = (
            block
            if names[: len(rows[anchor])] != list(rows[anchor]) or any(names[len(rows[anchor]) :])
            else [anchor]
        )
    return _header(rows, block, names, options)


def _rank(names: Sequence[str], options: ReadOptions) -> tuple[int, bool]:
    return len(options.keys & set(map(folded, filled_names(names)))), sum(map(bool, names)) > 1


def _is_data(row: Sequence[str]) -> bool:
    return sum(map(bool, row)) > 1 and any(map(is_number, row))


def _anchor(rows: Rows, options: ReadOptions) -> int:
    """Of the rows that name the most keys, the fullest before the data: a title may name one too."""
    found = [_rank(row, options)[0] if any(row) else -1 for row in rows]
    best = [i for i, keys in enumerate(found) if keys == max(found)]
    if max(found) <= 0:
        return max(best, key=lambda i: sum(map(bool, rows[i])))
    first = next((i for i in best if sum(map(bool, rows[i])) > 1), best[0])
    if all(key.startswith("column_") for key in options.keys):
        return first
    data = next((i for i in range(first + 1, len(rows)) if i not in best and _is_data(rows[i])), len(rows))
    width = len(rows[data]) if data < len(rows) else 0
    return max(
        (i for i in best if i < data),
        key=lambda i: (len(rows[i]) == width, sum(map(bool, rows[i])), not _is_data(rows[i]), -i),
    )


def _key_places(row: Sequence[str], options: ReadOptions) -> list[int]:
    return [j for j, name in enumerate(filled_names(row)) if folded(name) in options.keys]


def _lacks_names(names: Sequence[str], options: ReadOptions) -> bool:
    first = _key_places(names, options)[0]
    later = [name for name in names[first + 1 :] if not re.match(ERROR_CODE, name)]
    return sum(map(bool, names)) <= len(options.keys) or not all(later) or len(set(later)) < len(later)


def _block(rows: Rows, anchor: int, options: ReadOptions) -> list[int]:
    """The anchor, with the rows above it that label its columns, and those below it that have no key."""
    keys = _key_places(rows[anchor], options)
    bare = sum(map(bool, rows[anchor])) <= len(
        keys
    )  # it names no column of values, so blank rows do not end it

    def labels_columns(i: int) -> bool:
        return len(rows[i]) >= len(rows[anchor]) and any(rows[i][0 if bare and keys[0] else keys[0] + 1 :])

    def goes_on(i: int) -> bool:
        blank_keys = all(not rows[i][j] or rows[i][j] == rows[anchor][j] for j in keys if j < len(rows[i]))
        values = [cell for cell in rows[i] if is_number(cell) and not re.fullmatch("[0-9]{4,8}", cell)]
        return labels_columns(i) and blank_keys and not values

    sides = (range(anchor - 1, -1, -1), range(anchor + 1, len(rows)))
    before, after = ([i for i in side if any(rows[i]) or not bare][: _MOST_HEADER_ROWS - 1] for side in sides)
    above, below = takewhile(labels_columns, before), takewhile(goes_on, after)
    return sorted([*above, anchor, *below])


def _completed(block: Rows, anchor: int, options: ReadOptions) -> list[str]:
    """Names from the fewest rows, nearest the anchor, that tell the most columns apart."""
    spans = [(low, high) for low in range(anchor + 1) for high in range(anchor + 1, len(block) + 1)]
    choices = [_joined(block[low:high], options) for low, high in sorted(spans, key=lambda s: s[1] - s[0])]
    return max(choices, key=lambda names: len(set(names) - {""}))


def _joined(block: Rows, options: ReadOptions) -> list[str]:
    """Each column's cells, joined by "_". A cell above others spans the blanks to its right, as a merged one
    does. A row that says the same of every column adds nothing."""
    width = max(map(len, block))
    rows = [[*row, *[""] * (width - len(row))] for row in block]
    keys = {j: cell for row in rows for j, cell in enumerate(row) if folded(cell) in options.keys}
    keys |= {j: "" for j in range(width) if f"column_{j + 1}" in options.keys}
    others = {j: None for j in range(width) if j not in keys and any(row[j] for row in rows)}
    for i, row in enumerate(rows):
        for j in others:
            if not row[j] and j - 1 in others and any(lower[j] for lower in rows[i + 1 :]):
                same_span = i == 0 or rows[i - 1][j] == rows[i - 1][j - 1]
                row[j] = row[j - 1] if same_span else ""
    telling = [row for row in rows if len({row[j] for j in others}) > 1]
    if len({tuple(row[j] for row in telling) for j in others}) < len(others) or not telling:
        telling = telling or [row for row in rows if any(row[j] for j in others)][:1]
    return [keys.get(j, "_".join(dict.fromkeys(row[j] for row in telling if row[j]))) for j in range(width)]


def _header(rows: Rows, block: list[int], names: list[str], options: ReadOptions) -> Header:
    end, rank = block[-1] + 1, _rank(names, options)
    body = [row for row in rows[end:] if len(row) == len(names) and _is_data(row)]
    counts, seen, unwanted, given = Counter(names), Counter[str](), {}, list(names)
    for j, name in enumerate(given):
        if not name or folded(name) in options.keys:
            continue
        seen[name] += 1
        error, value = bool(re.match(ERROR_CODE, name)), bool(options.is_number and options.is_number(name))
        # A second column of numbers under one name is refused later: nothing says which of them is meant.
        if seen[name] > 1 and (error or (not value and (options.is_number or _is_text(body, j)))):
            names[j] = next(new for n in count(seen[name]) if (new := f"{name}_{n}") not in counts)
            counts[names[j]] += 1
        if error or (value and options.dated and is_aggregate(name)):
            unwanted[names[j]] = "error column" if error else "summary column"
    hint = ""
    if rank[0] < len(options.keys) and _is_data(given):
        hint = "; if the file has no header, give its columns' names as header=[...]"
    elif any(n > 1 and name and folded(name) not in options.keys for name, n in Counter(names).items()):
        hint = ", or choose others with columns="
    return Header(names, end, rank, [rows[i] for i in block], rows[: block[0]], hint, unwanted)


def _is_text(body: Rows, column: int) -> bool:
    return not any(is_number(row[column]) and not is_blank(row[column]) for row in body)


def _headless(rows: Rows, names: list[str], options: ReadOptions) -> Header:
    widths = Counter(len(row) for row in rows if _is_data(row))
    width = widths.most_common(1)[0][0] if widths else 1
    padded = [*names, *[""] * (width - len(names))]
    fits = len(names) <= width and len(padded) > 1
    return Header(padded, 0, (_rank(padded, options)[0] if fits else 0, fits))

"""Lines of prose below a table, such as its source."""

import re
from collections.abc import Sequence

from daskpanel._errors import PanelError, counted, warn

_OPENING = re.compile(r"(?:sources?|notes?|copyright)\b\s*[:.(]|copyright\b|[#*©]", re.IGNORECASE)


class Notes:
    """A note is left out with a warning, but only if no row of data follows it."""

    def __init__(self, name: str, has_units: bool, noun: str = "line") -> None:
        self._name, self._has_units, self._noun = name, has_units, noun
        self._found: dict[int, str] = {}

    def take(self, line: int, cells: Sequence[str]) -> bool:
        """Whether the row is prose: text in its first cell alone, where a row of data needs a unit and a time."""
        first, rest = cells[0].strip('" '), [cell for cell in cells[1:] if cell.strip('" \t')]
        opens = bool(_OPENING.match(first))
        prose = (
            (opens or (self._has_units and " " in first))
            if not rest
            else opens and all(cell[0] == " " for cell in rest)
        )
        if prose and not (rest and re.search("[0-9]", rest[0]) and first[0] in "#*"):
            self._found[int(line)] = first
            return True
        return False

    def passed(self, line: int) -> None:
        """Data were found on this line."""
        if self._found and (first := min(self._found)) < line:
            raise PanelError(
                f"{self._name}, {self._noun} {first:,}: {self._found[first][:80]!r} is text among the rows; "
                "fix or remove it"
            )

    def report(self) -> None:
        if self._found:
            text = self._found[min(self._found)][:80]
            warn(
                f"{self._name}: left out {counted(len(self._found), self._noun)} of text below the table, "
                f"from {text!r}"
            )

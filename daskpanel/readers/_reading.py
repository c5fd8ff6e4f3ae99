"""One pass over the files: what their columns have shown, and what was left out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import islice

from daskpanel._errors import PanelError, counted, listing, warn
from daskpanel._public._limits import MOST_COLUMNS
from daskpanel.panel._checks import find_name
from daskpanel.readers._columns import CellColumn, Known, check_columns
from daskpanel.readers._options import ReadOptions, Roles, folded

_LABELS_KEPT = 50
SAMPLE_COLUMNS = 200


class ReadAgain(Exception):
    """Later cells overturned what the first ones had suggested."""


@dataclass
class LeftOut:
    """Things of one kind. `labels` are the first distinct ones."""

    place: str
    remedy: str
    count: int
    labels: dict[str, None]


class Reading:
    def __init__(self, options: ReadOptions, known: dict[str, Known] | None = None) -> None:
        self.options = options
        self.columns: dict[str, CellColumn] = {}
        self.left_out: dict[str, LeftOut] = {}
        self._known = {} if known is None else known
        self._spellings: dict[str, str] = {}
        self._file = 0

    def start_file(self, number: int) -> None:
        self._file = number
        for column in self.columns.values():
            column.start_file(number)

    def roles(self, names: Sequence[str], place: str, hint: str = "") -> Roles:
        """A column that an earlier file spelt in other letter case is the same variable."""
        if len(names) > MOST_COLUMNS:
            raise PanelError(
                f"{place} has {len(names):,} columns, over the limit of {MOST_COLUMNS:,}; check delimiter="
            )
        try:
            roles = self.options.roles(names)
        except PanelError as error:
            raise PanelError(f"{place}: {error}{hint}") from None
        if self.options.sample and len(roles.variables) > SAMPLE_COLUMNS and not self.options.columns:
            kept = {*islice(roles.variables, SAMPLE_COLUMNS), *roles.text}
            roles = replace(
                roles, variables={old: new for old, new in roles.variables.items() if old in kept}
            )
        spellings = {folded(name): name for name in names}
        self._spellings = spellings | self._spellings
        if self.options.is_number or len(spellings) < len(names):
            return roles
        variables = {
            name: self._spellings[folded(name)] if name == variable else variable
            for name, variable in roles.variables.items()
        }
        return replace(roles, variables=variables)

    def column(self, name: str, roles: Roles) -> CellColumn:
        variable, kind = roles.variables[name], roles.kind(name)
        if variable not in self.columns:
            known = self._known.setdefault(variable, Known(kind, final=kind is not None))
            self.columns[variable] = CellColumn(name, known, self.options)
            self.columns[variable].start_file(self._file)
        return self.columns[variable]

    def leave_out(self, kind: str, label: str, place: str, remedy: str = "") -> None:
        found = self.left_out.setdefault(kind, LeftOut(place, remedy, 0, {}))
        found.count += 1
        if len(found.labels) < _LABELS_KEPT:
            found.labels[label[:60]] = None

    def require_named_columns(self) -> None:
        """Each may be absent from some files, but not from all."""
        for name in (*self.options.text, *self.options.numbers, *(self.options.columns or ())):
            if folded(name) not in self._spellings:
                find_name(name, list(self._spellings.values()), "column")

    def finish(self) -> None:
        if sum(column.overturned() for column in self.columns.values()):
            raise ReadAgain
        check_columns(self.columns)
        if self.left_out:
            told = (
                f"{counted(found.count, kind)} ({listing(map(repr, found.labels), 8)}; first at {found.place})"
                + (f", which {found.remedy}" if found.remedy else "")
                for kind, found in self.left_out.items()
            )
            quiet = ". To leave them out without this warning, name them in skip=" * self.options.offers(
                "skip"
            )
            warn(f"left out {'; and '.join(told)}{quiet}")

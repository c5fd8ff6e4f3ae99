"""A workbook's sheets as rows of values, and what the cells' formats add to them."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from daskpanel._errors import PanelError
from daskpanel.readers._sources import Source, check_unpacked

_MOST_BYTES, _MOST_CELLS = 1 << 30, 200_000_000
_ROWS_WITH_FORMATS = 400
_UNCOMPUTED = re.compile(rb'<c r="([A-Z]+[0-9]+)"([^>]*)><f[^>]*?(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')


@dataclass
class Formats:
    """By row and column from 0, in a sheet's first rows: padded widths, and numbers shown as percent or not."""

    widths: dict[tuple[int, int], int] = field(default_factory=dict)
    percent: set[tuple[int, int]] = field(default_factory=set)
    plain: set[tuple[int, int]] = field(default_factory=set)
    uncomputed: list[tuple[int, int]] = field(default_factory=list)  # in any row


class Workbook:
    """calamine reads the values, quickly and in every format. It has no cell formats; openpyxl has them for .xlsx."""

    def __init__(self, source: Source) -> None:
        import python_calamine

        self._name, content = source.name, source.head(_MOST_BYTES + 1)
        if len(content) > _MOST_BYTES:
            raise PanelError(f"{source.name} is a workbook of over 1 GiB; save it as CSV")
        self._styled: Any = None
        try:
            if content.startswith(b"PK"):
                members = zipfile.ZipFile(io.BytesIO(content)).infolist()
                check_unpacked(source.name, sum(member.file_size for member in members), len(content))
                if any(member.filename == "xl/workbook.xml" for member in members):
                    self._styled = _styled(content)
            self._book = python_calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        except (python_calamine.CalamineError, zipfile.BadZipFile) as error:
            raise PanelError(
                f"cannot read {source.name} as an Excel workbook; it may be damaged or have a password: "
                f"{error}"
            ) from error
        self.sheets = [
            sheet.name
            for sheet in self._book.sheets_metadata
            if sheet.typ == python_calamine.SheetTypeEnum.WorkSheet
        ]

    def rows(self, sheet: str) -> list[list[Any]]:
        """From cell A1 on. A blank cell, or one with an error, is ""."""
        import python_calamine

        if (
            self._styled is not None
            and (self._styled[sheet].max_row or 1) * (self._styled[sheet].max_column or 1) > _MOST_CELLS
        ):
            raise PanelError(
                f"{self._name}, sheet {sheet!r}, spans over {_MOST_CELLS:,} cells; delete its stray cells, "
                "or save it as CSV"
            )
        try:
            return self._book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        except python_calamine.CalamineError as error:
            raise PanelError(f"cannot read {self._name}, sheet {sheet!r}: {error}") from error

    def formats(self, sheet: str) -> Formats:
        found = Formats(uncomputed=self._uncomputed(sheet))
        for cell in self._cells(sheet):
            place, shown = (
                (cell.row - 1, cell.column - 1),
                re.sub(r'"[^"]*"|\\.', "", cell.number_format or ""),
            )
            if re.fullmatch("00+", shown):
                found.widths[place] = len(shown)
            if "%" in shown:
                found.percent.add(place)
            elif isinstance(cell.value, float | int) and cell.value:
                found.plain.add(place)
        return found

    def _uncomputed(self, sheet: str) -> list[tuple[int, int]]:
        """The row and column of each formula that was saved without its value, as programs write them."""
        if self._styled is None:
            return []
        from openpyxl.utils import coordinate_to_tuple

        with self._styled[sheet]._get_source() as source:
            cells = [
                found[1].decode()
                for found in _UNCOMPUTED.finditer(source.read())
                if b't="str"' not in found[2]
            ]
        return [(row - 1, column - 1) for row, column in map(coordinate_to_tuple, cells)]

    def _cells(self, sheet: str) -> Iterator[Any]:
        if self._styled is not None:
            self._styled[sheet].reset_dimensions()
            for row in self._styled[sheet].iter_rows(max_row=_ROWS_WITH_FORMATS):
                yield from (cell for cell in row if cell.value is not None)


def _styled(content: bytes) -> Any:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            return openpyxl.load_workbook(io.BytesIO(content), read_only=True, keep_links=False)
        except (ValueError, TypeError, LookupError, SyntaxError):  # it is stricter about styles than Excel is
            return None

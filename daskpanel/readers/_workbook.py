"""A workbook's sheets as rows of values, and what the cells' formats add to them."""

import datetime
import io
import re
import warnings
import zipfile
from typing import Any
from xml.parsers import expat

import numpy as np
from numpy.typing import NDArray

from daskpanel._errors import PanelError
from daskpanel._public._limits import MOST_SHEET_CELLS
from daskpanel.readers._sources import Source, check_unpacked

_UNCOMPUTED = re.compile(rb'<c r="([A-Z]+[0-9]+)"([^>]*)><f[^>]*?(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>')


PERCENT = -1
_SAMPLE_ROWS, _LARGE_BYTES = 200, 1 << 20


def cell_text(value: Any, width: int = 0) -> str:
    """`width` pads a whole number with zeros."""
    if (
        isinstance(value, float | int)
        and not isinstance(value, bool)
        and value % 1 == 0
        and abs(value) < 1e18
    ):
        return str(int(value)).zfill(width)
    return value.isoformat().removesuffix("T00:00:00") if isinstance(value, datetime.date) else str(value)


class Workbook:
    """calamine reads the values, quickly and in every format. It has no cell formats; openpyxl has them for .xlsx.

    With `sample`, a large .xlsx file gives only its first rows, and no formats.
    """

    def __init__(self, source: Source, sample: bool = False) -> None:
        import python_calamine

        self._name, content = source.name, source.whole("a workbook", "CSV")
        self._styled: Any = None
        try:
            if content.startswith(b"PK"):
                members = zipfile.ZipFile(io.BytesIO(content)).infolist()
                check_unpacked(source.name, sum(member.file_size for member in members), len(content))
                if any(member.filename == "xl/workbook.xml" for member in members):
                    self._styled = _styled(content)
            self._sampled = sample and self._styled is not None and len(content) > _LARGE_BYTES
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

        if self._sampled:
            self._styled[sheet].reset_dimensions()
            rows = list(self._styled[sheet].iter_rows(max_row=_SAMPLE_ROWS, values_only=True))
            width = max(map(len, rows), default=0)
            return [
                ["" if cell is None else cell for cell in row] + [""] * (width - len(row)) for row in rows
            ]
        if (
            self._styled is not None
            and (self._styled[sheet].max_row or 1) * (self._styled[sheet].max_column or 1) > MOST_SHEET_CELLS
        ):
            raise PanelError(
                f"{self._name}, sheet {sheet!r}, spans over {MOST_SHEET_CELLS:,} cells; delete its stray cells, "
                "or save it as CSV"
            )
        try:
            return self._book.get_sheet_by_name(sheet).to_python(skip_empty_area=False)
        except python_calamine.CalamineError as error:
            raise PanelError(f"cannot read {self._name}, sheet {sheet!r}: {error}") from error

    def formats(self, sheet: str, rows: list[list[Any]]) -> NDArray[np.int8]:
        """For each cell: `PERCENT`, the width to which zeros pad it, or 0."""
        found = np.zeros((len(rows), len(rows[0])), np.int8)
        styles = self._telling_styles(sheet)
        if not styles:
            return found
        from openpyxl.utils import column_index_from_string

        row = column = 0

        def start(tag: str, attributes: dict[str, str]) -> None:
            nonlocal row, column
            if tag == "c" or tag.endswith(":c"):
                place = attributes.get("r")
                column = column_index_from_string(place.rstrip("0123456789")) if place else column + 1
                if (
                    (style := styles.get(attributes.get("s", "0")))
                    and row <= len(rows)
                    and column <= len(rows[0])
                ):
                    found[row - 1, column - 1] = style
            elif tag == "row" or tag.endswith(":row"):
                row, column = int(attributes.get("r", row + 1)), 0

        parser = expat.ParserCreate()
        parser.StartElementHandler = start
        try:
            with self._styled[sheet]._get_source() as source:
                parser.ParseFile(source)
        except (expat.ExpatError, ValueError) as error:
            raise PanelError(f"cannot read {self._name}, sheet {sheet!r}: {error}") from error
        return found

    def _telling_styles(self, sheet: str) -> dict[str, int]:
        if self._styled is None or self._sampled:
            return {}
        from openpyxl.cell.read_only import ReadOnlyCell

        styles = {}
        for number in range(len(self._styled._cell_styles)):
            cell = ReadOnlyCell(self._styled[sheet], 1, 1, None, style_id=number)
            shown = re.sub(r'"[^"]*"|\\.', "", cell.number_format or "")
            if "%" in shown or re.fullmatch("0{2,99}", shown):
                styles[str(number)] = PERCENT if "%" in shown else len(shown)
        return styles

    def uncomputed(self, sheet: str) -> list[tuple[int, int]]:
        """The row and column of each formula that was saved without its value, as programs write them."""
        if self._styled is None or self._sampled:
            return []
        from openpyxl.utils import coordinate_to_tuple

        with self._styled[sheet]._get_source() as source:
            cells = [
                found[1].decode()
                for found in _UNCOMPUTED.finditer(source.read())
                if b't="str"' not in found[2]
            ]
        return [(row - 1, column - 1) for row, column in map(coordinate_to_tuple, cells)]


def _styled(content: bytes) -> Any:
    import openpyxl

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        try:
            return openpyxl.load_workbook(
                io.BytesIO(content), read_only=True, data_only=True, keep_links=False
            )
        except (ValueError, TypeError, LookupError, SyntaxError):  # it is stricter about styles than Excel is
            return None

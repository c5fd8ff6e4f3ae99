"""A sheet as a Word document or an Excel workbook."""

import io
import math
import re
from typing import Any

from daskpanel.results._summary import printable
from daskpanel.results.tables._sheet import Cell, Sheet

_FONT = "Times New Roman"
_NOT_XML = re.compile("[\ud800-\udfff\ufffe\uffff]")
_PAGE_INCHES = 6.5


def _storable(text: str) -> str:
    return _NOT_XML.sub("\N{REPLACEMENT CHARACTER}", printable(text))


def _rules(sheet: Sheet, number: int, cell: Cell) -> dict[str, bool]:
    """By side of a cell that has a rule, whether it is a heavy one."""
    last = number == len(sheet.rows) - 1
    sides = {"top": number == 0 or sheet.rows[number].ruled, "bottom": last or cell.underlined}
    return {side: number == 0 if side == "top" else last for side, ruled in sides.items() if ruled}


def _side(sheet: Sheet, first: int, cell: Cell) -> str:
    return "left" if first == 0 else "center" if sheet.centred or cell.underlined else "right"


def as_word(sheet: Sheet) -> bytes:
    import docx
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Inches, Pt

    document = docx.Document()
    document.core_properties.author = document.core_properties.comments = ""
    section, normal = document.sections[0], document.styles["Normal"]
    section.left_margin = section.right_margin = Inches(1)
    widths = [width + 3 for width in sheet.widths()]
    normal.font.name, normal.font.size = _FONT, Pt(10 if sum(widths) < 105 else 8)
    normal.paragraph_format.space_after, normal.paragraph_format.line_spacing = Pt(0), 1
    if sheet.caption:
        caption = document.add_paragraph()
        caption.add_run(_storable(sheet.caption)).bold = True
        caption.paragraph_format.space_after, caption.paragraph_format.keep_with_next = Pt(6), True
    table = document.add_table(len(sheet.rows), sheet.width)
    table.autofit = False
    inches = [Inches(_PAGE_INCHES * width / sum(widths)) for width in widths]
    for column, width in zip(table.columns, inches, strict=True):
        column.width = width
    for number, (row, made) in enumerate(zip(sheet.rows, table.rows, strict=True)):
        boxes = made.cells
        for box, width in zip(boxes, inches, strict=True):
            box.width = width
        if number < sheet.heads:
            _add(made._tr.get_or_add_trPr(), "tblHeader")  # repeated on each page
        for first, cell in row.placed():
            box = boxes[first].merge(boxes[first + cell.span - 1]) if cell.span > 1 else boxes[first]
            paragraph = box.paragraphs[0]
            paragraph.alignment = getattr(WD_ALIGN_PARAGRAPH, _side(sheet, first, cell).upper())
            paragraph.paragraph_format.space_before = Pt(0 if row.kind == "below" else 2)
            paragraph.add_run(_storable(cell.typeset)).italic = row.kind == "title"
            if cell.stars:
                paragraph.add_run(cell.stars).font.superscript = True
            if sheet.centred and cell.value is not None:  # so that signs and stars do not move the digits
                shift = (len(cell.stars) * 0.29 - ("-" in cell.text[:2]) * 0.56) * normal.font.size.pt
                paragraph.paragraph_format.left_indent = Pt(max(shift, 0))
                paragraph.paragraph_format.right_indent = Pt(max(-shift, 0))
            if rules := _rules(sheet, number, cell):
                borders = _add(box._tc.get_or_add_tcPr(), "tcBorders")
                for side, heavy in rules.items():
                    _add(borders, side, val="single", sz="8" if heavy else "4", color="000000")
    for note in sheet.notes:
        paragraph = document.add_paragraph()
        paragraph.add_run(_storable(note)).font.size = Pt(normal.font.size.pt - 1)
        paragraph.paragraph_format.space_before = Pt(4)
    content = io.BytesIO()
    document.save(content)
    return content.getvalue()


def _add(parent: Any, tag: str, **attributes: str) -> Any:
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn

    element = OxmlElement(f"w:{tag}", {qn(f"w:{name}"): value for name, value in attributes.items()})
    parent.append(element)
    return element


def _number_format(cell: Cell) -> str:
    """Shows the number as the table does, with its parentheses and stars."""
    mantissa, _, exponent = cell.text.strip("()").partition("e")
    places = len(mantissa.partition(".")[2])
    digits = (
        ("#,##0" if "," in mantissa else "0") + ("." + "0" * places) * bool(places) + "E+00" * bool(exponent)
    )
    before, after = (
        ('"("', '")"') if cell.text.startswith("(") else ("", f'"{cell.stars}"' * bool(cell.stars))
    )
    return f"{before}{digits}{after};{before}{'-' * ('-' in mantissa)}{digits}{after}"


def as_excel(sheet: Sheet) -> bytes:
    """Numbers stay numbers, with all their digits, and text is never a formula."""
    from openpyxl import Workbook
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    book = Workbook()
    page = book.active
    page.title, page.sheet_view.showGridLines = "Table", False
    page.sheet_properties.pageSetUpPr.fitToPage, page.page_setup.fitToHeight = True, 0
    widths = [width + 3 for width in sheet.widths()]
    for column, width in enumerate(widths, 1):
        page.column_dimensions[get_column_letter(column)].width = min(width, 100)

    def put(line: int, first: int, cell: Cell, side: str, wrapped: bool = False, **font: Any) -> None:
        box = page.cell(line, first + 1)
        if cell.value is not None and math.isfinite(cell.value):
            box.value, box.number_format = cell.value, _number_format(cell)
        elif cell.shown:
            # Excel reads _x0041_ as the letter A.
            box.value = re.sub("_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", _storable(cell.shown))
            box.data_type, box.number_format, box.quotePrefix = "s", "@" if not wrapped else "General", True
        box.font, box.alignment = Font(_FONT, 11, **font), Alignment(side, "top", wrap_text=wrapped)
        if cell.span > 1:
            page.merge_cells(None, line, first + 1, line, first + cell.span)
        if wrapped:
            page.row_dimensions[line].height = 15 * (1 + len(cell.text) // sum(widths))

    top = 2 if sheet.caption else 1
    if sheet.caption:
        put(1, 0, Cell(sheet.caption, span=sheet.width), "left", True, b=True)
    for number, row in enumerate(sheet.rows):
        for first, cell in row.placed():
            put(top + number, first, cell, _side(sheet, first, cell), i=row.kind == "title")
            rules = _rules(sheet, number, cell)
            for column in range(first, first + cell.span) if rules else ():
                sides = {side: Side("medium" if heavy else "thin") for side, heavy in rules.items()}
                page.cell(top + number, column + 1).border = Border(**sides)
    for line, note in enumerate(sheet.notes, top + len(sheet.rows)):
        put(line, 0, Cell(note, span=sheet.width), "left", True)
    content = io.BytesIO()
    book.save(content)
    return content.getvalue()

"""How cells are spelt: missing codes, numbers and labels."""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from daskpanel.readers._rows import Coded

_WORDS = ("na", "n/a", "n.a.", "n.a", "nan", "null", "none", "<na>", "-nan")
MISSING_MARKERS = (
    *("", ".", "..", "-", "--", "\u2013", "\u2014", "?", "NaN", "\\N"),
    *(spelling for word in _WORDS for spelling in (word, word.upper(), word.title())),
)
# Excel's errors in English, German, French, Spanish and Italian; Bloomberg's "#N/A Invalid Security" and its
# like; Datastream's "$$ER: E100,INVALID CODE".
ERROR_CODE = (
    r"(?i)^(?:#N/?A\b.*|\$\$\"?ER\b.*|#(?:ERROR!?|GETTING_DATA|NV|N/D|DIV/0!|¡DIV/0!|¿?(?:NAME|NOM|NOMBRE|NOME)\?"
    r"|¡?(?:VALUE|REF|NUM|NULL|SPILL|CALC|FIELD|BLOCKED|CONNECT|BUSY|UNKNOWN|WERT|BEZUG|ZAHL|VALEUR|NOMBRE|VALOR"
    r"|VALORE|RIF)!))$"
)
SPACES = " \t\r\n\u00a0\u2009\u202f\u200b\ufeff"


def _number_pattern(decimal: str) -> str:
    point, group = re.escape(decimal), "[ '\u2019\u00a0\u2009\u202f" + ("," if decimal == "." else ".") + "]"
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:{group}[0-9]{{2,3}})*{group}[0-9]{{3}})"
    return rf"^[+-]?(?:(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?|(?i:inf|infinity))$"


NUMBER = {decimal: _number_pattern(decimal) for decimal in ".,"}
_REWRITES = (
    ("[\u2212\u2013]", "-"),
    ("^([(+-]?)[$€£¥][ \u00a0]*", r"\1"),
    ("[ \u00a0\u202f]*[%$€£¥](\\)?)$", r"\1"),
    (r"^\((.*)\)$", r"-\1"),
    (r"^([0-9.,]+)-$", r"-\1"),
    ("^(?i:true)$", "1"),
    ("^(?i:false)$", "0"),
)
_ONE_NUMBER = re.compile(
    r"[-+(\u2212\u2013$€£¥ ]*[.,]?[0-9][0-9.,' \u00a0\u202f]*(?:[eE][+-]?[0-9]+)?[-)%$€£¥ ]*"
)

Locator = Callable[[int], str]


def matches(cells: pa.Array, pattern: str) -> NDArray[np.bool_]:
    return np.asarray(pc.match_substring_regex(cells, pattern).fill_null(False))


def is_number(cell: str) -> bool:
    """For one cell of a row that is being judged, under either decimal mark."""
    return bool(_ONE_NUMBER.fullmatch(cell))


def is_blank(cell: str) -> bool:
    return cell in MISSING_MARKERS or bool(re.match(ERROR_CODE, cell))


def blank_cells(cells: pa.Array, markers: tuple[str, ...], errors: bool = True) -> NDArray[np.bool_]:
    """Which cells hold one of the markers, or with `errors` a program's error code."""
    blank = np.asarray(pc.is_in(cells, pa.array(markers, cells.type)))
    if errors and pc.any(pc.or_(pc.starts_with(cells, "#"), pc.starts_with(cells, "$$"))).as_py():
        return blank | matches(cells, ERROR_CODE)
    return blank


def coded_text(cells: pa.Array, markers: tuple[str, ...] = ("",), errors: bool = False) -> Coded:
    """Labels without the spaces around them. The work is done on the distinct ones."""
    encoded = cells if pa.types.is_dictionary(cells.type) else pc.dictionary_encode(cells)
    labels = pc.utf8_trim(encoded.dictionary, SPACES)
    if not pc.all(pc.string_is_ascii(labels)).as_py():  # spellings that look the same are the same
        composed = [
            unicodedata.normalize("NFC", label).replace("\u00a0", " ") for label in labels.to_pylist()
        ]
        labels = pa.array(composed, labels.type)
    kept = ~blank_cells(labels, markers, errors)
    positions = np.append(np.where(kept, kept.cumsum() - 1, -1), -1).astype(np.int32)
    codes = positions[encoded.indices.fill_null(-1).to_numpy()]
    return Coded(codes, pd.Index(pd.arrays.ArrowExtensionArray(labels.filter(kept).cast(pa.string()))))


def arrow_labels(coded: Coded) -> pa.Array:
    labels = pa.array(coded.labels.array)
    return labels.combine_chunks() if isinstance(labels, pa.ChunkedArray) else labels


def plain_numbers(cells: pa.Array, decimal: str, markers: tuple[str, ...]) -> NDArray[np.float64]:
    """Numbers as a program writes them. Raises `ArrowInvalid` at any other spelling."""
    try:
        return _cast(cells, pc.is_in(cells, pa.array(markers, cells.type)), decimal)
    except pa.ArrowInvalid:  # error codes are too rare to look for first
        return _cast(cells, blank_cells(cells, markers), decimal)


def _cast(cells: pa.Array, blank: Any, decimal: str) -> NDArray[np.float64]:
    cells = pc.if_else(blank, None, cells)
    if decimal == ",":  # a point must not pass for the mark
        cells = pc.replace_substring(pc.replace_substring(cells, ".", "?"), ",", ".")
    numbers = cells.cast(pa.float64())
    if pc.any(pc.is_nan(numbers)).as_py():
        raise pa.ArrowInvalid("a spelling of NaN that is no marker")
    return numbers.to_numpy(zero_copy_only=False)


def bare(cells: pa.Array) -> pa.Array:
    """Cells without currency and percent signs, and with one kind of minus."""
    for pattern, replacement in _REWRITES:
        cells = pc.replace_substring_regex(cells, pattern, replacement)
    return cells


def fits(cells: pa.Array) -> dict[str, NDArray[np.bool_]]:
    """Which bare cells are numbers under each decimal mark."""
    return {mark: matches(cells, NUMBER[mark]) for mark in ".,"}

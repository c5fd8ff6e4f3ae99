"""Which format a file has, by its first bytes."""

import re

from daskpanel._errors import PanelError
from daskpanel.readers._sources import Source

_READ = {
    rb"PAR1": "parquet",
    rb"\xd0\xcf\x11\xe0|PK\x03\x04": "excel",
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01": "stata",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"RD[XA][23]\r?\n|X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n[0-9]{6}\r?\n": "r",
}
_FRAME = "load it with {} and use from_frame"
_NOT_READ = {
    rb"ARROW1|FEA1": ("an Arrow or Feather file", _FRAME.format("pandas.read_feather")),
    rb"\$FL[23]@": ("an SPSS file", _FRAME.format("pandas.read_spss")),
    rb"ORC[\x00-\x1f]": ("an ORC file", _FRAME.format("pandas.read_orc")),
    rb"Obj\x01": ("an Avro file", "save it as Parquet"),
    rb"MATLAB [0-9.]+ MAT-file": ("a MATLAB file", "export the table with writetable"),
    rb"\x89HDF|CDF[\x01\x02\x05]": (
        "an HDF5 or netCDF file",
        "open it with xarray.open_dataset or pandas.read_hdf",
    ),
    rb"SQLite format 3\x00": ("an SQLite database", _FRAME.format("pandas.read_sql")),
    rb".{8}DUCK[\x00-\x7f]\x00": ("a DuckDB database", "export the table as Parquet"),
    rb"\x00\x01\x00\x00Standard (?:Jet|ACE)": ("an Access database", "export the table as CSV"),
    rb"\x80[\x02-\x05]": ("a Python pickle", "if you trust it, " + _FRAME.format("pandas.read_pickle")),
    rb"\x93NUMPY": ("a NumPy array", _FRAME.format("numpy.load, name its columns,")),
    rb"\*\*COMPRESSED\*\*": ("a SAS CPORT file", "export the table from SAS as .sas7bdat or CSV"),
    rb"New MicroTSP Workfile|EViews File": ("an EViews workfile", "export the page as CSV"),
    rb"%PDF-": ("a PDF document", "download the table as CSV or Excel"),
    rb"7z\xbc\xaf|Rar!\x1a|.{257}ustar[ \x00]": ("a 7z, RAR or tar archive", "unpack it first"),
    rb"(?i:(?:\xef\xbb\xbf)?\s*<(?:!doctype|html|head|table|\?xml)\b)": (
        "a web page or XML, whatever its name",
        "if it shows a table, open it in a spreadsheet and save it as CSV; else download it again",
    ),
    rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*"[^"]*"\s*:': ("a JSON file", _FRAME.format("pandas.read_json")),
    rb"version https://git-lfs": ("a Git LFS pointer, not the data", "fetch the data with git lfs pull"),
}


def format_of(source: Source) -> str:
    """Anything that is not recognised is taken for delimited text."""
    head = source.head(512)
    for start, kind in _READ.items():
        if re.match(start, head):
            return kind
    for start, (what, remedy) in _NOT_READ.items():
        if re.match(start, head, re.DOTALL):
            raise PanelError(f"{source.name} is {what}; {remedy}")
    return "csv"

"""Read one file on the driver, by its ending."""

from pathlib import PurePath

from flockcast.errors import InputError
from flockcast.files.options import InputOptions
from flockcast.files.text_files import read_delimited
from flockcast.files.to_long import LongTable
from flockcast.files.tsf import read_tsf
from flockcast.files.workbook import read_workbook

TEXT_ENDINGS = (".csv", ".tsv", ".txt", ".tab", ".psv")
DRIVER_ENDINGS = (".xlsx", ".xlsm", ".tsf", ".xls", ".ods")


def ending(name: str) -> str:
    """Return the ending in lower case, looking past that of a compression."""
    return PurePath(name.lower().removesuffix(".gz").removesuffix(".bz2")).suffix


def read_file(name: str, data: bytes, options: InputOptions) -> LongTable:
    kind = ending(name)
    if kind in (".xls", ".ods"):
        raise InputError(f"{kind} files cannot be read. Save the sheet as XLSX or CSV.")
    reader = {".xlsx": read_workbook, ".xlsm": read_workbook, ".tsf": read_tsf}
    return reader.get(kind, read_delimited)(data, options)

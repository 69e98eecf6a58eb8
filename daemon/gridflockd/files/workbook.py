"""The sheets of a spreadsheet file as grids."""

import io
import re
import zipfile
import zlib
from datetime import date, datetime, time, timedelta

from python_calamine import CalamineError, CalamineWorkbook, SheetVisibleEnum

from gridflockd.files.reading import Reading
from gridflockd.files.rows import Cell, Grid, collect

MAX_UNPACKED_BYTES = 1_000_000_000
MAX_CELLS = 50_000_000

_FILLED_CELL = re.compile(rb'<(?:\w+:)?c r="([A-Z]{1,3})(\d{1,9})"[^>]*(?<!/)>')


def read_sheets(data: bytes, reading: Reading) -> list[Grid]:
    try:
        if data.startswith(b"PK"):
            _check_size(data, reading)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = {
            sheet.name: book.get_sheet_by_name(sheet.name).to_python(skip_empty_area=False)
            for sheet in book.sheets_metadata
            if sheet.visible == SheetVisibleEnum.Visible
        }
    except (CalamineError, zipfile.BadZipFile, zlib.error, RuntimeError, EOFError) as error:
        raise reading.error(f"not a workbook that can be opened ({error})") from None
    reading.note("a workbook")
    grids = []
    for name, rows in sheets.items():
        grid = collect(enumerate(([_cell(cell) for cell in row] for row in rows), start=1), reading)
        if grid.rows:
            grids.append(Grid(grid.rows, grid.numbers, name, point_is_decimal=False))
    if not grids:
        raise reading.error("the workbook is empty")
    return grids


def _check_size(data: bytes, reading: Reading) -> None:
    """A small file can unpack to a huge one, and one far-off cell makes a sheet a huge array."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise reading.error(f"unpacks to more than {MAX_UNPACKED_BYTES // 10**6:,} MB")
        for name in archive.namelist():
            if "worksheets/" in name and _extent(archive.read(name)) > MAX_CELLS:
                raise reading.error(f"a sheet spans more than {MAX_CELLS:,} cells")


def _extent(sheet_xml: bytes) -> int:
    columns, last_row = {b"A"}, b"0"
    for cell in _FILLED_CELL.finditer(sheet_xml):
        column, last_row = cell.groups()
        columns.add(column)
    last_column = max(columns, key=lambda letters: (len(letters), letters))
    width = sum((letter - 64) * 26**place for place, letter in enumerate(reversed(last_column)))
    return width * int(last_row)


def _cell(value: object) -> Cell:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime):
        # Spreadsheets count in fractions of a day, so 07:00 may come back as 06:59:59.999.
        return (value + timedelta(milliseconds=500)).isoformat(timespec="seconds")
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, timedelta):
        minutes, seconds = divmod(round(value.total_seconds()), 60)
        return f"{minutes // 60}:{minutes % 60:02}:{seconds:02}"
    return str(value).strip()

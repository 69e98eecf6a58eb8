"""Tells the supported formats apart, and reads each into rows of cells."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Any

from gridflockd.files.documents import Document
from gridflockd.files.reading import Hints, Reading, quoted
from gridflockd.files.rows import Cell, Grid, collect
from gridflockd.files.text import decode
from gridflockd.protocol.entsoe import read_entsoe
from gridflockd.protocol.feed_shapes import FeedError

MAX_BYTES = 200_000_000

_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SEPARATOR_LINE = re.compile(r'\A"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
_XML_START = re.compile(r"\s*<(?:\?xml|!|[\w:.-]+(?:\s+[\w:]+=|>\s*<))")
_JSON_START = re.compile(r"\s*(\{|\[\s*[\[{\]]|//)")


def load(reading: Reading, hints: Hints) -> list[Grid] | Document:
    """One grid for each sheet, or a document. The content decides, not the extension."""
    data = _read_bytes(reading)
    if data.startswith(_WORKBOOK_MARKS):
        from gridflockd.files.workbook import read_sheets

        return read_sheets(data, reading)
    if data.startswith((b"%PDF", b"\x1f\x8b", b"PAR1", b"\x89PNG")):
        raise reading.error("this is not a CSV, XLSX or JSON file")
    text = decode(data, hints.encoding, reading)
    if not text.strip():
        raise reading.error("the file is empty")
    if _JSON_START.match(text):
        return Document(_parse_json(text, reading))
    if _XML_START.match(text):
        reading.note("ENTSO-E's XML; a row is one of its points")
        try:
            return Document(read_entsoe(text.lstrip()))
        except FeedError as error:
            raise reading.error(str(error).removeprefix("payload: ")) from None
    return [_split_text(text, reading)]


def _read_bytes(reading: Reading) -> bytes:
    try:
        with reading.path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise reading.error(f"cannot be read: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise reading.error(f"larger than {MAX_BYTES // 10**6} MB; split the file")
    return data


def _split_text(text: str, reading: Reading) -> Grid:
    if declared := _SEPARATOR_LINE.match(text):
        separator, text = declared[1], text[declared.end() :]
    else:
        separator = max(_SEPARATORS, key=lambda candidate: _regularity(text[:200_000], candidate))
    if separator != ",":
        reading.note(f"fields separated by {_SEPARATORS.get(separator, quoted(separator))}")
    grid = collect(_records(text, separator, reading), reading)
    grid.point_is_decimal = separator == ","
    return grid


def _regularity(text: str, separator: str) -> tuple[int, int]:
    """How many of the first rows split into the same number of fields, and that number."""
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        widths = Counter(len(row) for row in islice(rows, 200) if len(row) > 1)
    except csv.Error:
        return 0, int(separator in text)
    return max(((count, width) for width, count in widths.items()), default=(0, 0))


def _records(text: str, separator: str, reading: Reading) -> Iterator[tuple[int, list[Cell]]]:
    rows = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    unclosed = "a quotation mark opens here and swallows the rows below; close or remove it"
    number, width = 1, 2
    try:
        for cells in rows:
            if rows.line_num > number and any(_holds_a_row(c, separator, width) for c in cells):
                raise reading.error(unclosed, number)
            yield number, [cell.strip() for cell in cells]
            number, width = rows.line_num + 1, max(width, len(cells))
    except csv.Error:
        too_long = f"a field is longer than {csv.field_size_limit():,} characters"
        raise reading.error(unclosed if rows.line_num > number else too_long, number) from None


def _holds_a_row(cell: str, separator: str, width: int) -> bool:
    return any(line.count(separator) >= width - 1 for line in cell.split("\n")[1:])


def _parse_json(text: str, reading: Reading) -> Any:
    reading.note("JSON; a row is one of its entries")
    text = re.sub(r"(?m)^[ \t]*//.*$", "", text)
    try:
        try:
            return json.loads(text)
        except json.JSONDecodeError as error:
            if error.msg != "Extra data":
                raise
            return _parse_json_lines(text, error)
    except json.JSONDecodeError as error:
        cause = f"not valid JSON at column {error.colno}: {error.msg}"
        if text[: error.pos].rstrip().endswith(",") and text[error.pos : error.pos + 1] in "]}":
            cause += " (remove the comma after the last item)"
        raise reading.error(cause, error.lineno) from None
    except (RecursionError, ValueError):
        raise reading.error("the JSON is nested too deeply, or holds an endless number") from None


def _parse_json_lines(text: str, as_a_whole: json.JSONDecodeError) -> list[Any]:
    try:
        return [json.loads(line) for line in text.split("\n") if line.strip()]
    except json.JSONDecodeError:
        raise as_a_whole from None

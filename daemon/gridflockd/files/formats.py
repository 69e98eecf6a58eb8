"""Tells the supported formats apart, and reads each into rows of cells."""

import csv
import io
import json
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from gridflockd.files.reading import Hints, Reading, quoted
from gridflockd.files.rows import MAX_COLUMNS, Cell, Grid, collect
from gridflockd.files.text import decode

MAX_BYTES = 200_000_000


MAX_JSON_DEPTH = 4


_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_WORKBOOK_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_SEPARATOR_LINE = re.compile(r'\A"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
_JSON_START = re.compile(r"\s*(\{|\[\s*[\[{\]]|//)")


@dataclass
class Document:
    """A decoded JSON file."""

    content: Any


def load(reading: Reading, hints: Hints) -> list[Grid] | Document:
    """One grid for each sheet, or a JSON document. The content decides, not the extension."""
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


def grids_of(document: Document, reading: Reading) -> list[Grid]:
    """Every list of objects in a document, like the sheets of a workbook. Row 0 holds the keys."""
    grids = []
    for name, entries in _lists(document.content, None, MAX_JSON_DEPTH):
        flat = [dict(_flatten(entry, "", MAX_JSON_DEPTH)) for entry in entries]
        keys = list(dict.fromkeys(key for entry in flat for key in entry))
        if len(keys) > MAX_COLUMNS:
            raise reading.error(f"more than {MAX_COLUMNS:,} different keys")
        rows = ([entry.get(key, "") for key in keys] for entry in flat)
        grid = collect(enumerate(rows, start=1), reading)
        grids.append(Grid([list(keys), *grid.rows], [0, *grid.numbers], name))
    if not grids:
        raise reading.error("the JSON holds no list of objects")
    return grids


def _lists(node: Any, name: str | None, depth: int) -> Iterator[tuple[str | None, list[Any]]]:
    if isinstance(node, list) and any(isinstance(entry, dict) for entry in node):
        yield name, node
    elif isinstance(node, dict) and node and depth:
        columns = list(node.values())
        if all(_is_column(column) and len(column) == len(columns[0]) for column in columns):
            yield name, [dict(zip(node, row, strict=True)) for row in zip(*columns, strict=True)]
        elif name is None and not any(isinstance(value, list | dict) for value in columns):
            yield name, [node]
        for key, value in node.items():
            yield from _lists(value, key, depth - 1)


def _is_column(node: Any) -> bool:
    return isinstance(node, list) and not any(isinstance(cell, list | dict) for cell in node)


def _flatten(node: Any, name: str, depth: int) -> Iterator[tuple[str, Cell]]:
    if isinstance(node, dict) and depth:
        for key, value in node.items():
            yield from _flatten(value, f"{name} {key}".strip(), depth - 1)
    elif isinstance(node, list) and node and isinstance(node[0], dict) and "userID" in node[0]:
        yield from _flatten(node[0], name, depth)  # ACN-Data: what the driver said at plug-in
    elif isinstance(node, float):
        yield name, node
    elif isinstance(node, list | dict):
        yield name, "[...]"
    else:
        # Whole numbers become text, which keeps every digit of a long id.
        yield name, "" if node is None else str(node).encode(errors="replace").decode().strip()

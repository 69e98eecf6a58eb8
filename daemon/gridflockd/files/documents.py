"""The lists in a JSON document as grids, like the sheets of a workbook."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from gridflockd.files import headers
from gridflockd.files.reading import Reading
from gridflockd.files.rows import MAX_COLUMNS, Cell, Grid, collect
from gridflockd.protocol.feed_shapes import CENTS_KEYS, is_true

MAX_JSON_DEPTH = 6

_MOST_LABELS = 20
_MEANINGS = (headers.UNIT, headers.CURRENCY, headers.AREA, headers.TIMEZONE)

_Object = dict[str, Any]


@dataclass
class Document:
    """A decoded JSON file, or the entries of an XML file."""

    content: Any


def grids_of(document: Document, reading: Reading) -> list[Grid]:
    """Every list of objects, with what its wrappers say of it as columns. Row 0 holds the keys."""
    lists: dict[tuple[str, ...], list[dict[str, Cell]]] = {}
    for path, said, entries in _lists(document.content, (), {}, MAX_JSON_DEPTH):
        rows = (said | dict(_flatten(entry, "", MAX_JSON_DEPTH)) for entry in entries)
        lists.setdefault(path, []).extend(rows)
    if not lists:
        raise reading.error("the JSON holds no list of objects")
    ends = [path[-1:] for path in lists]
    is_unique = len(set(ends)) == len(ends)
    return [
        _grid(".".join(path[-1:] if is_unique else path) or None, rows, reading)
        for path, rows in lists.items()
    ]


def _grid(name: str | None, entries: list[dict[str, Cell]], reading: Reading) -> Grid:
    keys = list(dict.fromkeys(key for entry in entries for key in entry))
    if len(keys) > MAX_COLUMNS:
        raise reading.error(f"more than {MAX_COLUMNS:,} different keys")
    rows = ([entry.get(key, "") for key in keys] for entry in entries)
    grid = collect(enumerate(rows, start=1), reading)
    return Grid([list(keys), *grid.rows], [0, *grid.numbers], name)


def _lists(
    node: Any, path: tuple[str, ...], said: _Object, depth: int
) -> Iterator[tuple[tuple[str, ...], _Object, list[Any]]]:
    if isinstance(node, list) and depth and any(isinstance(entry, dict) for entry in node):
        yield path, said, node
        for entry in node:
            if isinstance(entry, dict) and (inner := _inner_lists(entry)):
                own = said | _said_by(entry, labels=True)
                for key, child in inner.items():
                    yield from _lists(child, (*path, key), own, depth - 1)
    elif isinstance(node, dict) and node and depth:
        said = said | _said_by(node, labels=False)
        columns = {key: child for key, child in node.items() if _is_column(child)}
        if len(columns) > 1 and len(set(map(len, columns.values()))) == 1:
            rows = zip(*columns.values(), strict=True)
            yield path, said, [dict(zip(columns, row, strict=True)) for row in rows]
        elif not path and not any(isinstance(child, list | dict) for child in node.values()):
            yield path, {}, [node]
        for key, child in node.items():
            yield from _lists(child, (*path, key), said, depth - 1)


def _inner_lists(entry: _Object) -> _Object:
    return {key: child for key, child in entry.items() if isinstance(child, list) and child}


def _said_by(wrapper: _Object, *, labels: bool) -> _Object:
    """Its unit, zone and the like. Its other texts are labels, under names that fit no field."""
    texts = [(key, text) for key, text in wrapper.items() if isinstance(text, str)][:_MOST_LABELS]
    said: _Object = {}
    for key, text in texts:
        if any(field.misfit(key[:200]) is not None for field in _MEANINGS):
            said |= dict(_flatten(text, key, 0))
        elif labels:
            said |= dict(_flatten(text, f"outer {key}", 0))
    in_cents = any(is_true(wrapper.get(key)) for key in CENTS_KEYS)
    return said | ({"currency": "cents"} if in_cents else {})


def _is_column(node: Any) -> bool:
    return isinstance(node, list) and not any(isinstance(cell, list | dict) for cell in node)


def _flatten(node: Any, name: str, depth: int) -> Iterator[tuple[str, Cell]]:
    if isinstance(node, dict) and depth:
        for key, value in node.items():
            yield from _flatten(value, f"{name} {key}".strip(), depth - 1)
    elif name == "userInputs" and isinstance(node, list) and node and depth:
        yield from _flatten(node[0], name, depth - 1)  # ACN-Data: what the driver said at plug-in
    elif isinstance(node, float):
        yield name, node
    elif isinstance(node, list | dict):
        yield name, "[...]"
    else:
        # Whole numbers become text, which keeps every digit of a long id.
        yield name, "" if node is None else str(node).encode(errors="replace").decode().strip()

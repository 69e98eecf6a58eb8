"""Find the header in a grid, and the column that holds each field."""

import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

from gridflockd.files.headers import Field
from gridflockd.files.reading import FileError, Hints, Reading, counted, quoted
from gridflockd.files.rows import Cell, Grid
from gridflockd.files.units import is_unit, words

MAX_ROWS_ABOVE_HEADER = 50

_NO_VALUE = {"", "-", "--", "\u2013", "na", "n/a", "n/e", "#n/a", "nan", "nat", "null", "none"}
_NO_VALUE |= {"unavailable"}
_SHARED_FIELDS = {"start", "end", "date", "settlement_period", "unit", "timezone", "series"}
_SHARED_FIELDS |= {"factor", "direction"}
_TOTALS = {"total", "totals", "sum", "subtotal", "summe", "gesamt", "totalt", "totaal", "average"}


def is_missing(cell: Cell) -> bool:
    return cell != cell if isinstance(cell, float) else cell.lower() in _NO_VALUE


@dataclass(frozen=True)
class Column:
    header: str
    cells: list[Cell]
    place: int = 0

    def texts(self) -> list[str]:
        """Names and ids, with accents composed so that equal names compare equal."""
        return [
            f"{cell:.15g}" if isinstance(cell, float) else unicodedata.normalize("NFC", cell)
            for cell in self.cells
        ]


@dataclass
class Table:
    """The rows under a header. `kind` is what the file holds: sessions, prices, and so on."""

    kind: str
    headers: list[str]
    header_row: int | None
    grid: Grid
    reading: Reading
    hints: Hints
    title: Sequence[str] = ()  # the lines above the header

    @property
    def numbers(self) -> list[int]:
        return self.grid.numbers

    def reject(self, index: int, reason: str) -> None:
        self.reading.reject(self.numbers[index], reason)

    def error(self, cause: str, index: int | None = None) -> FileError:
        """An error at one of the rows, or else at the header."""
        return self.reading.error(cause, self.header_row if index is None else self.numbers[index])

    def ask(self, topic: str, cause: str, index: int | None = None) -> None:
        self.reading.ask(topic, cause, self.header_row if index is None else self.numbers[index])

    def columns(self) -> Iterator[Column]:
        return map(self.column, range(len(self.headers)))

    def rewritten(self, column: Column) -> "Table":
        """With this header and these cells in the column's place."""
        place, rows = column.place, self.grid.rows
        pairs = zip(rows, column.cells, strict=True)
        rows = [
            [*row[:place], *[""] * (place - len(row)), new, *row[place + 1 :]] for row, new in pairs
        ]
        headers = [*self.headers[:place], column.header, *self.headers[place + 1 :]]
        return replace(self, headers=headers, grid=replace(self.grid, rows=rows))

    def chosen(self, field: Field) -> str | None:
        """The header that `--column` gives for a field of this file."""
        columns = self.hints.columns
        if (header := columns.get(f"{self.kind}.{field.name}")) is not None:
            return header
        header = columns.get(field.name)
        # Several files have these fields; a bare name is meant for those that have the header.
        if header and field.name in _SHARED_FIELDS:
            return header if _positions(self.headers, header) else None
        return header

    def candidates(self, field: Field) -> list[tuple[int, Column]]:
        """The columns that may hold a field, each after its misfit, best first."""
        if (header := self.chosen(field)) is None:
            fits = [(field.misfit(header), place) for place, header in enumerate(self.headers)]
            ranked = sorted((misfit, place) for misfit, place in fits if misfit is not None)
            return [(misfit, self.column(place)) for misfit, place in ranked]
        if header and not _positions(self.headers, header):
            raise self.error(f"--column {field.name}: no column {quoted(header)}; {self._listed()}")
        return [(0, self.column(place)) for place in _positions(self.headers, header)]

    def find(self, field: Field) -> Column | None:
        return self.best(field, self.candidates(field))

    def require(self, field: Field) -> Column | None:
        if (column := self.find(field)) is None:
            self.ask_for(field)
        return column

    def companions(self, kind: Field, field: Field, after: int = 0) -> list[Column]:
        """The columns that give a field's unit or zone: `Start time zone`, then `Time zone`.

        Of several with the bare name, the first is the next one to the right of the place `after`.
        """
        if self.chosen(kind) is not None:
            return [column for _, column in self.candidates(kind)]
        marks, fillers = set(kind.ranks[0].split()), set(kind.fillers.split())
        own = [
            self.column(place)
            for place, header in enumerate(self.headers)
            if marks & set(words(header))
            and (rest := [word for word in words(header) if word not in marks | fillers])
            and field.misfit(" ".join(rest)) is not None
        ]
        bare = (column for _, column in self.candidates(kind))
        return own + sorted(bare, key=lambda column: (column.place < after, column.place))

    def best(self, field: Field, candidates: Sequence[tuple[int, Column]]) -> Column | None:
        """The one best column. Two that fit equally well and differ are the user's choice."""
        if not candidates:
            return None
        least, first = candidates[0]
        for misfit, other in candidates[1:]:
            if misfit == least and other.cells != first.cells:
                self.ask(
                    field.name,
                    f"both {quoted(first.header)} and {quoted(other.header)} could be "
                    f"{field.name}; choose with --column {field.name}=HEADER",
                )
        return first

    def ask_for(self, field: Field, otherwise: str = "") -> None:
        cause = f"no column for {field.name}; {otherwise}name it with --column {field.name}=HEADER"
        if field.quantities and field.short_name not in self.hints.units:
            cause += f", and its unit with --unit {field.short_name}=UNIT if the header has none"
        listed = any(self._listed() in text for text, _ in self.reading.doubts.values())
        self.ask(field.name, cause if listed else f"{cause} ({self._listed()})")

    def _listed(self) -> str:
        named = [quoted(header) for header in self.headers if header]
        return f"the headers are {', '.join(named[:30])}{', ...' if len(named) > 30 else ''}"

    def column(self, place: int) -> Column:
        cells = [row[place] if place < len(row) else "" for row in self.grid.rows]
        return Column(self.headers[place], cells, place)


def find_table(
    kind: str, grids: list[Grid], fields: Sequence[Field], reading: Reading, hints: Hints
) -> Table:
    """The table on the one sheet whose header names the most of these fields."""
    named = [grid for grid in grids if grid.sheet in hints.sheets]
    if not all(grid.rows for grid in grids):
        raise reading.error("the file is empty")
    found = [(_find_header(grid, fields, hints), grid) for grid in named or grids]
    most = max(header.score for header, _ in found)
    best = [(header, grid) for header, grid in found if header.score == most]
    if len(best) > 1 and most > 1:
        names = " and ".join(quoted(grid.sheet) for _, grid in best)
        raise reading.error(f"{names} could each hold the {kind}; choose with --sheet NAME")
    header, grid = best[0]
    if grid.sheet is not None:
        others = [quoted(other.sheet) for other in grids if other is not grid]
        reading.note(f"read {quoted(grid.sheet)}" + (f", not {', '.join(others)}" * bool(others)))
    if header.index:
        reading.note(f"header in row {grid.numbers[header.index]}")
    titles, body = _body(grid, header, reading)
    above = [" ".join(map(str, row))[:500] for row in grid.rows[: header.index]]
    return Table(kind, titles, grid.numbers[header.index] or None, body, reading, hints, above)


@dataclass(frozen=True)
class _Header:
    index: int
    titles: list[str]
    score: int


def _positions(headers: Sequence[str], wanted: str) -> list[int]:
    """Where a header is; `DATE+TIME` names two."""
    if not wanted:
        return []
    if wanted in headers:
        return [headers.index(wanted)]
    alike = [place for place, header in enumerate(headers) if words(header) == words(wanted)]
    if alike or "+" not in wanted:
        return alike[:1]
    parts = [_positions(headers, part.strip()) for part in wanted.split("+")]
    return [part[0] for part in parts] if all(parts) else []


def _find_header(grid: Grid, fields: Sequence[Field], hints: Hints) -> _Header:
    choices, above = [], list[str]()
    for index, row in enumerate(grid.rows[: MAX_ROWS_ABOVE_HEADER + 1]):
        titles = [" ".join(str(cell)[:200].split()) for cell in row]
        for wording in (titles, _under_groups(above, titles)):
            score = sum(any(f.misfit(title) is not None for title in wording) for f in fields)
            score += sum(bool(_positions(wording, header)) for header in hints.columns.values())
            choices.append(_Header(index, wording, score))
        above = titles
        if _is_data(row) and max(choice.score for choice in choices) > 1:
            break
    named = [choice for choice in choices if not _is_data(grid.rows[choice.index])] or choices
    return max(named, key=lambda choice: (choice.score, sum(map(bool, grid.rows[choice.index]))))


def _is_data(row: Sequence[Cell]) -> bool:
    return sum(isinstance(cell, float) or cell.lstrip("-")[:1].isdigit() for cell in row) * 2 > max(
        len(row) - row.count(""), 2
    )


def _under_groups(above: list[str], titles: list[str]) -> list[str]:
    """Headers of two rows, such as a merged `Start` over `Date` and `Time`."""
    if sum(map(bool, titles)) < 3 or all(map(is_unit, filter(None, titles))):
        return titles
    joined, group = [], ""
    for over, title in zip_longest(above[: len(titles)], titles, fillvalue=""):
        group = over or group
        joined.append(f"{group} {title}".strip() if titles.count(title) > 1 else title or over)
    return joined


def _body(grid: Grid, header: _Header, reading: Reading) -> tuple[list[str], Grid]:
    titles, first = header.titles, header.index + 1
    if first < len(grid.rows) and _is_units_row(grid.rows[first]):
        pairs = zip_longest(titles, grid.rows[first], fillvalue="")
        titles = [f"{title} [{unit}]" if unit else title for title, unit in pairs]
        reading.note(f"units in row {grid.numbers[first]}")
        first += 1
    body = Grid([], [], grid.sheet, grid.point_is_decimal)
    widths = Counter(map(len, grid.rows[first:]))
    usual_width = max([len(titles), *(width for width, _ in widths.most_common(1))])
    asides = []
    for row, number in zip(grid.rows[first:], grid.numbers[first:], strict=True):
        if all(map(is_missing, row)):
            continue
        if row == grid.rows[header.index] or _is_total(row):
            asides.append(number)
        elif len(row) > usual_width or any(cell != "" for cell in row[len(titles) :]):
            reading.reject(
                number,
                f"{len(row)} fields under {len(titles)} headers; a value that contains the "
                "separator, such as a decimal comma, needs quotation marks",
            )
        else:
            body.rows.append(row)
            body.numbers.append(number)
    if asides:
        reading.note(
            f"passed over {counted(len(asides), 'row')} of totals or repeated headers, "
            f"from row {asides[0]}"
        )
    return titles, body


def _is_units_row(row: Sequence[Cell]) -> bool:
    texts = [cell for cell in row if isinstance(cell, str) and cell]
    bracketed = bool(texts) and all(text[0] in "([" for text in texts)
    return (bracketed or any(map(is_unit, texts))) and not any(
        isinstance(cell, float) or cell[:1].isdigit() for cell in row
    )


def _is_total(row: Sequence[Cell]) -> bool:
    label = next(cell for cell in row if cell != "")
    if isinstance(label, float) or label.lower().removeprefix("grand ").rstrip(":") not in _TOTALS:
        return False
    return not any(isinstance(cell, str) and ":" in cell.rstrip(":") for cell in row)

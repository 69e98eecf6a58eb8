"""Columns of numbers, with any decimal mark, thousands mark and unit."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from gridflockd.files import headers, qualifiers, stamps
from gridflockd.files.columns import Column, Table, is_missing
from gridflockd.files.headers import Field
from gridflockd.files.reading import DecimalMark, quoted
from gridflockd.files.rows import Cell
from gridflockd.files.units import Unit, hints_at_unit, is_currency, is_unit, unit_in, words

Floats = NDArray[np.float64]

_NUMBER = re.compile(
    r"([+-]?) ?[€£$]? ?([+-]?)(\d[\d.,]*(?:[ '\u2019]\d{3}(?!\d)[\d.,]*)*|[.,]\d+)"
    r"([eE][+-]?\d{1,3})? ?([^\d\s].*)?",
    re.ASCII,
)
_BOOKKEEPERS_MINUS = re.compile(r"^\(([^-]+)\)$|^([^-]+)-$")
_SHAPES: dict[DecimalMark, re.Pattern[str]] = {
    "point": re.compile(r"(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?"),
    "comma": re.compile(r"(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?"),
}
_TO_PLAIN = {"point": str.maketrans("", "", ","), "comma": str.maketrans(",", ".", ".")}
_CLOCK_DURATION = re.compile(r"(?:(\d{1,3}) ?d(?:ays?)?,? )?(\d{1,4}):([0-5]\d)(?::([0-5]\d))?")
_WORDED_DURATION = re.compile(
    r"(?=.*\d)(?:pt?)?(?:(\d{1,3}) ?d[ t]?)?(?:(\d{1,4}) ?h ?)?(?:(\d{1,4}) ?m(?:in)? ?)?"
    r"(?:(\d\d?(?:\.\d{1,9})?) ?s)?"
)
_LONGEST_NUMBER = 64
_EXAMPLE_UNITS = {
    "energy": "kWh or Wh",
    "power": "kW, W or MW",
    "price": "EUR/kWh, ct/kWh or EUR/MWh",
    "carbon": "g/kWh",
    "duration": "h, min or s",
}
# Headers whose publisher defines the unit: the GB system operator's demand files.
_PUBLISHED_UNITS = {("nd",): "MW", ("tsd",): "MW", ("england", "wales", "demand"): "MW"}


@dataclass(frozen=True)
class _Spelling:
    """A number's value under each decimal mark that it could have, and the unit beside it."""

    values: dict[DecimalMark, float]
    unit: str = ""


@lru_cache(maxsize=65_536)
def _spelling(text: str) -> _Spelling:
    text = unicodedata.normalize("NFKC", text).replace("\u2212", "-")
    if len(text) > _LONGEST_NUMBER:
        return _Spelling({})
    match = _NUMBER.fullmatch(_BOOKKEEPERS_MINUS.sub(r"-\1\2", text))
    if match is None or (match[5] and not is_unit(match[5])) or (match[1] and match[2]):
        return _Spelling({})
    sign, exponent = match[1] + match[2], match[4] or ""
    digits = re.sub("[ '\u2019]", "", match[3])
    marks = [mark for mark, shape in _SHAPES.items() if shape.fullmatch(digits)]
    if len(marks) == 2 and (exponent or digits != match[3]) and not digits.isdigit():
        marks = ["point" if "." in digits else "comma"]
    values = {mark: float(sign + digits.translate(_TO_PLAIN[mark]) + exponent) for mark in marks}
    return _Spelling(values, match[5] or "")


def _marks_seen(columns: Iterable[Column]) -> set[DecimalMark]:
    texts = {cell for column in columns for cell in column.cells if isinstance(cell, str)}
    return {mark for text in texts if len(values := _spelling(text).values) == 1 for mark in values}


def is_number(text: str) -> bool:
    return bool(_spelling(text).values)


def unit_column(table: Table, field: Field, values: Column) -> Column | None:
    """A `Unit` column may belong to another field, or name a flat: its cells tell."""
    for column in table.companions(headers.UNIT, field, values.place):
        units = (unit_in(name, field.quantities[0]) for name in set(column.texts()))
        if any(unit and unit.quantity in field.quantities for unit in units):
            return column
    return None


class NumberReader:
    """Reads the numeric columns of one table, which settle each other's decimal mark."""

    def __init__(self, table: Table, columns: Iterable[Column | None]) -> None:
        self._table = table
        self._marks = _marks_seen(filter(None, columns))

    def read(
        self, field: Field, column: Column, usual_unit: str = ""
    ) -> tuple[Floats, Unit | None]:
        """Values in the field's own unit, NaN where a cell is empty or its row was rejected."""
        units, how = self._units(field, column, usual_unit)
        if {"energy", "power", "price"}.intersection(field.quantities):
            qualifiers.doubt_factors(self._table, column)
        mark = self._decimal_mark(column)
        values = np.full(len(column.cells), np.nan)
        first = next(filter(None, units), None)
        for index, (cell, unit) in enumerate(zip(column.cells, units, strict=True)):
            if is_missing(cell):
                continue
            try:
                value, beside = self._value(field, cell, mark, index)
            except ValueError as error:
                self._table.reject(index, f"{field.name} {quoted(cell)} {error}")
                continue
            how = " in the units beside the numbers" if beside else how
            applied, first = beside or unit, first or beside
            if field.quantities and applied is None:
                self._ask_for_unit(field, f"the unit of {quoted(column.header)} is not stated")
            elif applied and first and applied.quantity != first.quantity:
                self._table.reject(index, f"{field.name} {quoted(cell)} is not in {first.name}")
            else:
                values[index] = value * applied.factor if applied else value
        how += ", with a decimal comma" if mark == "comma" else ""
        self._table.reading.source(field.name, [column.header], how)
        return values, first

    def _decimal_mark(self, column: Column) -> DecimalMark | None:
        marks = _marks_seen([column]) or self._marks
        return next(iter(marks)) if len(marks) == 1 else self._table.hints.decimal

    def _value(
        self, field: Field, cell: Cell, mark: DecimalMark | None, index: int
    ) -> tuple[float, Unit | None]:
        if isinstance(cell, float):
            return _finite(cell), None
        spelling = _spelling(cell)
        choices = set(spelling.values.values())
        if not choices and "duration" in field.quantities and (hours := _hours(cell)) is not None:
            return hours, Unit("duration", 1.0, "h")
        if not choices:
            raise ValueError("is not a number")
        if len(choices) > 1:
            choices = {spelling.values[mark or self._default_mark(cell, index)]}
        return _finite(choices.pop()), _unit_beside(field, spelling.unit)

    def _default_mark(self, cell: str, index: int) -> DecimalMark:
        if "." in cell and self._table.grid.point_is_decimal and not self._marks:
            return "point"
        if not self._marks and self._mark_elsewhere:
            return self._mark_elsewhere
        low, high = sorted(_spelling(cell).values.values())
        cause = f"{quoted(cell)} could be {low:g} or {high:g}"
        self._table.ask("decimal", f"{cause}; give --decimal point or --decimal comma", index)
        return "point"

    @cached_property
    def _mark_elsewhere(self) -> DecimalMark | None:
        """The mark that the unused columns agree on. `19.10` may be a time, and `1.6` a version."""
        shown_by: dict[DecimalMark, str] = {}
        for column in self._table.columns():
            texts = {text for text in column.texts() if not is_missing(text)}
            marks = _marks_seen([column]) if all(map(is_number, texts)) else set()
            if marks != {"point"} or (len(texts) > 1 and not all(map(stamps.parse, texts))):
                shown_by = dict.fromkeys(marks, column.header) | shown_by
        if len(shown_by) != 1:
            return None
        ((mark, header),) = shown_by.items()
        self._table.reading.note(f"numbers with a decimal {mark}, as {quoted(header)} shows")
        return mark

    def _units(self, field: Field, column: Column, usual: str) -> tuple[list[Unit | None], str]:
        """Each row's unit, and how the reading tells of it. A unit that nobody stated says so."""
        count = len(column.cells)
        if not field.quantities:
            return [None] * count, ""
        expected = field.quantities[0]
        given = self._table.hints.units.get(field.short_name)
        published = _PUBLISHED_UNITS.get(words(column.header), "")
        unit = unit_in(given or published or column.header, expected)
        if (given and unit is None) or (unit and unit.quantity not in field.quantities):
            cause = f"{quoted(given or column.header)} is in no unit of {field.short_name}"
            self._ask_for_unit(field, cause)
        elif not given and (stated := unit_column(self._table, field, column)):
            return self._row_units(
                field, column, stated
            ), f" in the units of {quoted(stated.header)}"
        elif unit is None and not hints_at_unit(column.header):
            unit = unit_in(usual or (field.name if self._table.chosen(field) else ""), expected)
            if unit:
                flag = f"--unit {field.short_name}=UNIT"
                return [unit] * count, f", taken as {unit.name} (if not, give {flag})"
        plain = unit is None or (unit.factor == 1 and column.header == field.name)
        return [unit] * count, "" if plain or unit is None else f" ({unit.name})"

    def _row_units(self, field: Field, column: Column, stated: Column) -> list[Unit | None]:
        """The two are read together, as `Price (ct)` and `kWh` each tell half."""
        names, expected = stated.texts(), field.quantities[0]
        in_header = unit_in(column.header, expected)
        units = {
            name: unit_in(name, expected) and unit_in(f"{column.header} {name}", expected)
            for name in dict.fromkeys(names)
        }
        for name, unit in units.items():
            where = f"{quoted(stated.header)} says {quoted(name)}"
            if is_missing(name):
                units[name] = in_header
            elif unit is None or unit.quantity not in field.quantities:
                self._ask_for_unit(field, f"{where}, which is no unit of {field.short_name}")
            elif in_header and unit != in_header:
                self._ask_for_unit(field, f"{where}, but the header says otherwise")
        return [units[name] for name in names]

    def _ask_for_unit(self, field: Field, cause: str) -> None:
        name, examples = field.short_name, _EXAMPLE_UNITS[field.quantities[0]]
        self._table.ask(f"unit {name}", f"{cause}; give --unit {name}=UNIT, such as {examples}")


def _hours(text: str) -> float | None:
    """`1:30`, `1:30:00`, `1h30m0s`, `PT1H30M` or `1 day, 2:00:00`."""
    if clock := _CLOCK_DURATION.fullmatch(text):
        days, parts = clock[1], clock.groups()[1:]
    elif worded := _WORDED_DURATION.fullmatch(text.lower()):
        days, parts = worded[1], worded.groups()[1:]
    else:
        return None
    return 24 * int(days or 0) + sum(float(part or 0) / 60**k for k, part in enumerate(parts))


def _finite(value: float) -> float:
    if not math.isfinite(value) or abs(value) > 1e15:
        raise ValueError("is not a finite number of a plausible size")
    return value


def _unit_beside(field: Field, text: str) -> Unit | None:
    if not text or ("price" in field.quantities and is_currency(text)):
        return None
    unit = unit_in(text, field.quantities[0]) if field.quantities else None
    if unit is None or unit.quantity not in field.quantities:
        raise ValueError("has a unit that does not fit")
    return unit

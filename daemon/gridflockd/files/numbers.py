"""Columns of numbers, with any decimal mark, thousands mark and unit."""

import math
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from gridflockd.files.columns import Column, Table, is_missing
from gridflockd.files.headers import Field
from gridflockd.files.reading import DecimalMark, quoted
from gridflockd.files.rows import Cell
from gridflockd.files.units import Unit, is_currency, is_unit, unit_in, words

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
_CLOCK_DURATION = re.compile(r"(\d{1,4}):([0-5]\d)(?::([0-5]\d))?")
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


class NumberReader:
    """Reads the numeric columns of one table, which settle each other's decimal mark."""

    def __init__(self, table: Table, columns: Iterable[Column | None]) -> None:
        self._table = table
        self._marks = _marks_seen(filter(None, columns))

    def read(
        self, field: Field, column: Column, stated_unit: str = ""
    ) -> tuple[Floats, Unit | None]:
        """Values in the field's own unit, NaN where a cell is empty or its row was rejected."""
        unit = self._column_unit(field, column, stated_unit)
        mark = self._decimal_mark(column)
        values = np.full(len(column.cells), np.nan)
        beside = None
        for index, cell in enumerate(column.cells):
            if is_missing(cell):
                continue
            try:
                value, own_unit = self._value(field, cell, mark, index)
            except ValueError as error:
                self._table.reject(index, f"{field.name} {quoted(cell)} {error}")
                continue
            beside = beside or own_unit
            applied = own_unit or unit
            if field.quantities and applied is None:
                raise self._table.error(self._ask_for_unit(field, column))
            if applied and (first := unit or beside) and applied.quantity != first.quantity:
                self._table.reject(index, f"{field.name} {quoted(cell)} is not in {first.name}")
                continue
            values[index] = value * applied.factor if applied else value
        how = (
            f" ({unit.name})" if unit and (unit.factor != 1 or column.header != field.name) else ""
        )
        how = " in the units beside the numbers" if beside else how
        how += ", with a decimal comma" if mark == "comma" else ""
        self._table.reading.source(field.name, [column.header], how)
        return values, unit or beside

    def _decimal_mark(self, column: Column) -> DecimalMark | None:
        marks = _marks_seen([column]) or self._marks
        return next(iter(marks)) if len(marks) == 1 else self._table.hints.decimal

    def _value(
        self, field: Field, cell: Cell, mark: DecimalMark | None, index: int
    ) -> tuple[float, Unit | None]:
        if isinstance(cell, float):
            return _finite(cell), None
        if "duration" in field.quantities and (clock := _CLOCK_DURATION.fullmatch(cell)):
            hours = sum(int(part or 0) / 60**place for place, part in enumerate(clock.groups()))
            return hours, Unit("duration", 1.0, "h")
        spelling = _spelling(cell)
        choices = set(spelling.values.values())
        if not choices:
            raise ValueError("is not a number")
        if len(choices) > 1:
            choices = {spelling.values[mark or self._default_mark(cell, index)]}
        return _finite(choices.pop()), _unit_beside(field, spelling.unit)

    def _default_mark(self, cell: str, index: int) -> DecimalMark:
        if "." in cell and self._table.grid.point_is_decimal and not self._marks:
            return "point"
        low, high = sorted(_spelling(cell).values.values())
        raise self._table.error(
            f"{quoted(cell)} could be {low:g} or {high:g}; give --decimal point or --decimal comma",
            index,
        )

    def _column_unit(self, field: Field, column: Column, stated: str) -> Unit | None:
        if not field.quantities:
            return None
        expected = field.quantities[0]
        given = self._table.hints.units.get(short_name(field))
        unit = unit_in(given or column.header, expected)
        if given is None:
            implied = field.name if self._table.chosen(field) else ""
            published = _PUBLISHED_UNITS.get(words(column.header), "")
            unit = unit or unit_in(stated or published or implied, expected)
        if (given and unit is None) or (unit and unit.quantity not in field.quantities):
            raise self._table.error(
                f"{quoted(given or column.header)} is in no unit of {short_name(field)}; "
                f"give --unit {short_name(field)}=UNIT, such as {_EXAMPLE_UNITS[expected]}"
            )
        return unit

    @staticmethod
    def _ask_for_unit(field: Field, column: Column) -> str:
        return (
            f"the unit of {quoted(column.header)} is not stated; give --unit "
            f"{short_name(field)}=UNIT, such as {_EXAMPLE_UNITS[field.quantities[0]]}, "
            f"or --column {field.name}=HEADER"
        )


def short_name(field: Field) -> str:
    """A field's name without its unit, as `--unit` takes it."""
    return re.sub(r"(_g)?(_per)?_kwh?$", "", field.name)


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

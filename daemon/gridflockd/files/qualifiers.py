"""Columns that change the meaning of another: AM and PM, a factor and a direction.

Each is applied, or else asked about. Units are in numbers.py, and time zones in times.py.
"""

import re
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from gridflockd.files import headers, stamps
from gridflockd.files.columns import Column, Table, is_missing
from gridflockd.files.reading import quoted
from gridflockd.files.units import words

_HALF = re.compile(r"[ap]\.? ?m\.?", re.IGNORECASE)
_NEUTRAL = {
    headers.FACTOR: re.compile(r"x?1([.,]0+)?"),
    headers.EXPONENT: re.compile(r"0([.,]0+)?"),
}
_OUTFLOWS = {"discharge", "discharging", "export", "exported", "outflow", "out", "reverse", "v2g"}
_OUTFLOWS |= {"entladen", "entladung", "einspeisung", "utlading", "teruglevering", "injection"}


def with_day_halves(table: Table) -> Table:
    """A column of AM and PM belongs to the time before it."""
    for place in range(1, len(table.headers)):
        cells = (row[place] for row in table.grid.rows if place < len(row))
        if not _HALF.fullmatch(str(next((c for c in cells if not is_missing(c)), ""))):
            continue
        clocks, halves = table.column(place - 1), table.column(place)
        pairs = zip(clocks.texts(), halves.texts(), strict=True)
        joined = [f"{time} {half}" if _HALF.fullmatch(half) else time for time, half in pairs]
        if any(map(stamps.parse, joined)):
            table.reading.note(f"AM and PM of {quoted(clocks.header)} from the next column")
            table = table.rewritten(replace(clocks, cells=[*joined]))
    return table


def doubt_factors(table: Table, values: Column) -> None:
    """A file does not say whether its multiplier is already in the numbers."""
    for field, neutral in _NEUTRAL.items():
        for _, column in table.candidates(field):
            numbers = (text for text in column.texts() if re.search(r"\d", text))
            factor = next((text for text in numbers if not neutral.fullmatch(text)), None)
            if factor and column.place != values.place:
                table.ask(
                    "factor",
                    f"{quoted(column.header)} says {quoted(factor)}, which may scale "
                    f"{quoted(values.header)}; once it is in the numbers, give --column factor=",
                )


def outflows(table: Table) -> NDArray[np.bool_]:
    """The rows in which energy flows the other way."""
    found = np.zeros(len(table.numbers), dtype=np.bool_)
    for _, column in table.candidates(headers.DIRECTION):
        names = column.texts()
        outward = {name: not _OUTFLOWS.isdisjoint(words(name)) for name in set(names)}
        found |= np.array([outward[name] for name in names], dtype=np.bool_)
    return found

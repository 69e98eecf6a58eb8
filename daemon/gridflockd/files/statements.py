"""Who drove, what they said at plug-in, and the lines that they charged on.

These columns are extras: a fault in one leaves the value out, and never the row or the file.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from gridflockd.control.base.phases import LINES, phases_of, wiring_of
from gridflockd.files import headers
from gridflockd.files.columns import Column, Table, is_missing
from gridflockd.files.headers import Field
from gridflockd.files.numbers import Floats, NumberReader
from gridflockd.files.reading import FileError, Reading, counted, quoted
from gridflockd.files.times import TimeReader, find_times

_LINES = re.compile(r"L\d-L\d|L\d")
_SEPARATORS = " ,;+/&[]'\"\t"


def read_statements(table: Table) -> tuple[Floats, Floats, list[str]]:
    """The stated departure and energy, NaN where there is none, and the driver."""
    return (
        _extra(table, headers.STATED_DEPARTURE, _departures),
        _extra(table, headers.STATED_ENERGY, _energies),
        _drivers(table),
    )


def true_energy(table: Table) -> Column | None:
    """A column of requested energy is the session's energy only where there is no other."""
    candidates = table.candidates(headers.ENERGY)
    stated = {column.header for _, column in table.candidates(headers.STATED_ENERGY)}
    others = [pair for pair in candidates if pair[1].header not in stated]
    return table.best(headers.ENERGY, others or candidates)


def _extra(table: Table, field: Field, read: Callable[[Table], Floats | None]) -> Floats:
    aside = Reading(table.reading.path, table.reading.notes, table.reading.as_named)
    try:
        values = read(replace(table, reading=aside))
        aside.settle()
    except FileError as error:
        if table.chosen(field):
            table.reading.ask(field.name, error.cause, error.row)
        table.reading.note(f"{field.name} is not used: {error.cause}")
        values = None
    if aside.unusable:
        row = min(aside.unusable)
        table.reading.note(
            f"{counted(len(aside.unusable), 'row')} without {field.name}, "
            f"from row {row}: {aside.unusable[row]}"
        )
    return np.full(len(table.numbers), np.nan) if values is None else values


def _departures(table: Table) -> Floats | None:
    times = find_times(table, headers.STATED_DEPARTURE)
    if times is None:
        return None
    arrival = find_times(table, headers.ARRIVAL)
    reader = TimeReader(table, (times, arrival))
    next_day = reader.past_midnight(arrival, times) if arrival else []
    return np.round(reader.read(times, next_day=next_day).first, 3)


def _energies(table: Table) -> Floats | None:
    column = table.find(headers.STATED_ENERGY)
    if column is None:
        return None
    reader = NumberReader(table, [column, true_energy(table)])
    energy_kwh, _ = reader.read(headers.STATED_ENERGY, column)
    return np.where(energy_kwh >= 0, energy_kwh, np.nan)


def _drivers(table: Table) -> list[str]:
    for _, column in table.candidates(headers.DRIVER):
        names = ["" if is_missing(name) else name for name in column.texts()]
        if any(names):
            table.reading.source(headers.DRIVER.name, [column.header])
            return names
    return [""] * len(table.numbers)


def read_phases(table: Table) -> list[tuple[str, ...]]:
    for _, column in table.candidates(headers.PHASES):
        texts = column.texts()
        meaning = {text: _phases(text) for text in set(texts)}
        if unread := [text for text in texts if meaning[text] is None]:
            table.reading.note(
                f"{counted(len(unread), 'row')} with phases like {quoted(unread[0])}, which are "
                "taken as unknown; write L1, L1 L2, L1-L2 or 3"
            )
        if any(meaning.values()):
            table.reading.source(headers.PHASES.name, [column.header])
            return [meaning[text] or () for text in texts]
    return [()] * len(table.numbers)


def _phases(text: str) -> tuple[str, ...] | None:
    """A count of phases says which they are only if it is three."""
    text = text.strip().upper()
    if is_missing(text) or text in ("1", "1.0", "2", "2.0"):
        return ()
    if text in ("3", "3.0", "L1-L2-L3"):
        return LINES
    if not _LINES.sub("", text).strip(_SEPARATORS):
        with suppress(ValueError):
            return tuple(phases_of(wiring_of(_LINES.findall(text))) or ())
    return None

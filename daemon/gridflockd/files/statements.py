"""Who drove, and what they said at plug-in, beside what then happened.

These columns are extras: a fault in one leaves the value out, and never the row or the file.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from gridflockd.files import headers
from gridflockd.files.columns import Column, Table, is_missing
from gridflockd.files.headers import Field
from gridflockd.files.numbers import Floats, NumberReader
from gridflockd.files.reading import FileError, Reading, counted
from gridflockd.files.times import TimeReader, find_times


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

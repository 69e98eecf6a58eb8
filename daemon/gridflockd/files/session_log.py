"""A log of charging sessions."""

import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridflockd.control.base.inputs import MAX_PRIORITY
from gridflockd.files import headers, qualifiers, statements
from gridflockd.files.columns import Column, Table, find_table, is_missing
from gridflockd.files.documents import Document, grids_of
from gridflockd.files.formats import load
from gridflockd.files.numbers import Floats, NumberReader
from gridflockd.files.reading import Hints, Reading, counted, quoted
from gridflockd.files.stamps import DAY_S
from gridflockd.files.times import Instants, TimeColumns, TimeReader, content_of, find_times

MAX_STAY_DAYS = 90
MAX_ID_LENGTH = 256

_LEAST_POWER_KW = 0.001


@dataclass(frozen=True)
class Sessions:
    """Columns of equal length, in order of arrival. Times are Unix seconds.

    The stated departure and energy are what the driver said, NaN where the log does not tell.
    """

    id: list[str]
    site: list[str]
    row: NDArray[np.int64]
    arrival_s: Floats
    departure_s: Floats
    energy_kwh: Floats
    power_kw: Floats
    min_power_kw: Floats
    priority: Floats
    stated_departure_s: Floats = field(default_factory=lambda: np.empty(0))
    stated_energy_kwh: Floats = field(default_factory=lambda: np.empty(0))
    driver: list[str] = field(default_factory=list)
    phases: list[tuple[str, ...]] = field(default_factory=list)

    def __post_init__(self) -> None:
        for name in ("stated_departure_s", "stated_energy_kwh"):
            if not len(getattr(self, name)):
                object.__setattr__(self, name, np.full(len(self), np.nan))
        if not self.driver:
            object.__setattr__(self, "driver", [""] * len(self))
        if not self.phases:
            object.__setattr__(self, "phases", [()] * len(self))

    def __len__(self) -> int:
        return len(self.id)

    def take(self, rows: NDArray[Any]) -> "Sessions":
        """The sessions at these positions, or where this mask is true."""
        places = np.flatnonzero(rows) if rows.dtype == np.bool_ else rows
        columns: list[Any] = [getattr(self, column.name) for column in fields(self)]
        taken: list[Any] = [
            [column[place] for place in places.tolist()]
            if isinstance(column, list)
            else column[places]
            for column in columns
        ]
        return Sessions(*taken)


def read_sessions(
    path: Path,
    hints: Hints,
    *,
    power_kw: float | None = None,
    max_power_kw: float = np.inf,
    max_energy_kwh: float = np.inf,
    sites: Collection[str] | None = None,
) -> tuple[Sessions, Reading]:
    """`power_kw` rates the rows that have no rating. `sites`, if given, are the names allowed."""
    reading = Reading(path)
    loaded = load(reading, hints)
    grids = grids_of(loaded, reading) if isinstance(loaded, Document) else loaded
    table = find_table("sessions", grids, headers.SESSION_FIELDS, reading, hints)
    table = qualifiers.with_day_halves(table)
    arrival_s, departure_s = np.round(_stays(table), 3)
    energy_kwh, rated_kw, min_power_kw, priority = _amounts(table, power_kw)
    id_column = _id_column(table)
    sessions = Sessions(
        _ids(table, id_column),
        _sites(table, sites),
        np.array(table.numbers, dtype=np.int64),
        *(arrival_s, departure_s, energy_kwh, rated_kw, min_power_kw, priority),
        *statements.read_statements(table),
        statements.read_phases(table),
    )
    reading.settle()
    _reject_impossible(table, sessions, max_power_kw, max_energy_kwh)
    if id_column:
        _reject_repeats(table, sessions)
    sessions = sessions.take(~np.isin(sessions.row, list(reading.unusable)))
    reading.close(len(sessions))
    sessions = sessions.take(np.argsort(sessions.arrival_s, kind="stable"))
    _separate_namesakes(sessions, reading)
    return sessions, reading


def _stays(table: Table) -> tuple[Floats, Floats]:
    arrival, departure = find_times(table, headers.ARRIVAL), find_times(table, headers.DEPARTURE)
    for times in filter(None, (arrival, departure)):
        if len(times.parts) == 1 and content_of(times.parts[0]) == "date":
            name = times.field.name
            advice = f"if another column holds it, give --column {name}=DATE+TIME"
            table.ask(name, f"{name} {times.text(0)} has no time of day; {advice}", 0)
    reader = TimeReader(table, (arrival, departure))
    if arrival is None:
        table.ask_for(headers.ARRIVAL)
        start = Instants(_nothing(table), _nothing(table))
    else:
        start = reader.read(arrival)
        _reject_skipped(table, arrival, start)
    if departure is None:
        return start.second, start.second + _duration_s(table)
    end = reader.read(departure, next_day=reader.past_midnight(arrival or departure, departure))
    _reject_skipped(table, departure, end)
    return _surest_stay(table, start, end)


def _nothing(table: Table) -> Floats:
    return np.full(len(table.numbers), np.nan)


def _duration_s(table: Table) -> Floats:
    column = table.find(headers.DURATION)
    if column is None:
        table.ask_for(headers.DEPARTURE)
        return _nothing(table)
    hours, _ = NumberReader(table, [column]).read(headers.DURATION, column)
    return np.round(hours * 3600)


def _reject_skipped(table: Table, times: TimeColumns, instants: Instants) -> None:
    for index in np.flatnonzero(instants.first > instants.second).tolist():
        table.reject(
            index,
            f"{times.field.name} {times.text(index)} is in the hour that the clocks skipped; "
            "is --timezone right?",
        )


def _surest_stay(table: Table, start: Instants, end: Instants) -> tuple[Floats, Floats]:
    """Where the hour came twice, take the shortest stay: the car was there for that long."""
    arrival_s = np.where(start.second < end.second, start.second, start.first)
    departure_s = np.where(end.first > arrival_s, end.first, end.second)
    twice = np.flatnonzero((start.first < start.second) | (end.first < end.second))
    if twice.size:
        table.reading.note(
            f"{counted(twice.size, 'row')}, from row {table.numbers[twice[0]]}, in the hour that "
            "came twice when the clocks went back: took the shortest stay that fits"
        )
    no_stay = (start.first == end.first) & (start.second == end.second)
    return arrival_s, np.where(no_stay, arrival_s, departure_s)


def _amounts(table: Table, power_kw: float | None) -> tuple[Floats, Floats, Floats, Floats]:
    optional = (headers.POWER, headers.MIN_POWER, headers.PRIORITY)
    columns = _energy_columns(table)
    columns |= {wanted: column for wanted in optional if (column := table.find(wanted))}
    if headers.POWER not in columns and power_kw is None:
        table.ask_for(headers.POWER, "give every session a rating with --power-kw KW, or ")
    reader = NumberReader(table, columns.values())
    values = {wanted: reader.read(wanted, column)[0] for wanted, column in columns.items()}
    energy_kwh, rated_kw, min_power_kw, priority = (
        values.get(wanted, _nothing(table)) for wanted in (headers.ENERGY, *optional)
    )
    if headers.METER_STOP in values:
        energy_kwh = np.round(values[headers.METER_STOP] - values[headers.METER_START], 9)
        table.reading.note("energy_kwh is meter_stop less meter_start")
    if power_kw is not None and (unrated := np.isnan(rated_kw)).any():
        rated_kw[unrated] = power_kw
        table.reading.note(
            f"--power-kw {power_kw:g} for the {counted(int(unrated.sum()), 'row')} with no rating"
        )
    return energy_kwh, rated_kw, np.nan_to_num(min_power_kw), np.nan_to_num(priority)


def _energy_columns(table: Table) -> dict[headers.Field, Column]:
    """The energy's own column, or else the meter's readings at the start and at the stop."""
    meters = (headers.METER_START, headers.METER_STOP)
    if not any(map(table.chosen, meters)) and (energy := statements.true_energy(table)):
        return {headers.ENERGY: energy}
    if not any(map(table.candidates, meters)):
        meter_flags = "--column meter_start=HEADER --column meter_stop=HEADER"
        table.ask_for(headers.ENERGY, f"take it from two readings with {meter_flags}, or ")
        return {}
    start, stop = map(table.require, meters)
    return {meters[0]: start, meters[1]: stop} if start and stop else {}


def _id_column(table: Table) -> Column | None:
    """An id only labels the output, so the first of several that fit will do."""
    return next((column for _, column in table.candidates(headers.ID)), None)


def _ids(table: Table, column: Column | None) -> list[str]:
    if column:
        table.reading.source("id", [column.header])
    else:
        table.reading.note("id from the row number")
    names = column.texts() if column else [""] * len(table.numbers)
    return [name or f"row-{row}" for name, row in zip(names, table.numbers, strict=True)]


def _sites(table: Table, known: Collection[str] | None) -> list[str]:
    nowhere = [""] * len(table.numbers)
    if known is not None and not known:
        for _, unused in table.candidates(headers.SITE)[:1]:
            table.reading.note(f"{quoted(unused.header)} is not used: no sites are configured")
        return nowhere
    column = table.find(headers.SITE)
    if column is None:
        if known:
            table.reading.note("no site column, so no site limit applies; see --column site=HEADER")
        return nowhere
    table.reading.source("site", [column.header])
    names = column.texts()
    if known is None:
        return ["" if is_missing(name) else name for name in names]
    spelled = {name: _configured_site(name, known) for name in set(names)}
    for index, name in enumerate(names):
        if spelled[name] is None:
            table.ask(
                "site",
                f"unknown site {quoted(name)}; add it to the configuration, "
                "or ignore the column with --column site=",
                index,
            )
    return [spelled[name] or "" for name in names]


def _configured_site(name: str, known: Collection[str]) -> str | None:
    if name in known:
        return name
    plain = unicodedata.normalize("NFKC", name).casefold()
    alike = [site for site in known if unicodedata.normalize("NFKC", site).casefold() == plain]
    return alike[0] if len(alike) == 1 else "" if is_missing(name) else None


def _reject_impossible(
    table: Table, sessions: Sessions, max_power_kw: float, max_energy_kwh: float
) -> None:
    stay_s, rated_kw = sessions.departure_s - sessions.arrival_s, sessions.power_kw
    faults = {
        "no arrival": np.isnan(sessions.arrival_s),
        "no departure": np.isnan(sessions.departure_s),
        "departure is not after arrival": stay_s <= 0,
        f"the stay is longer than {MAX_STAY_DAYS} days": stay_s > MAX_STAY_DAYS * DAY_S,
        "no energy_kwh": np.isnan(sessions.energy_kwh),
        "energy_kwh is negative": sessions.energy_kwh < 0,
        "its direction is out of the car": qualifiers.outflows(table),
        f"energy_kwh is above {max_energy_kwh:g}; if it is in Wh, give --unit energy=Wh": (
            sessions.energy_kwh > max_energy_kwh
        ),
        "no power_kw; --power-kw KW fills it in": np.isnan(rated_kw),
        "power_kw is not above zero": rated_kw < _LEAST_POWER_KW,
        f"power_kw is above {max_power_kw:g}; if it is in watts, give --unit power=W": (
            rated_kw > max_power_kw
        ),
        "min_power_kw is negative": sessions.min_power_kw < 0,
        "min_power_kw is above power_kw": sessions.min_power_kw > rated_kw,
        f"priority is not a whole number within ±{MAX_PRIORITY:,}": (sessions.priority % 1 != 0)
        | (abs(sessions.priority) > MAX_PRIORITY),
        f"id is longer than {MAX_ID_LENGTH} characters": np.array(
            [len(name) > MAX_ID_LENGTH for name in sessions.id]
        ),
    }
    for reason, rows in faults.items():
        for index in np.flatnonzero(rows).tolist():
            table.reject(index, reason)


def _reject_repeats(table: Table, sessions: Sessions) -> None:
    """Overlapping exports pasted together hold the same row twice."""
    first_rows: dict[tuple[object, ...], int] = {}
    for index, cells in enumerate(table.grid.rows):
        first = first_rows.setdefault((sessions.id[index], *cells), table.numbers[index])
        if first != table.numbers[index]:
            table.reject(index, f"a repeat of row {first}")


def _separate_namesakes(sessions: Sessions, reading: Reading) -> None:
    """One car may come many times, but two stays at once need two ids in a schedule."""
    present_until: dict[str, float] = {}
    renamed = []
    for index, name in enumerate(sessions.id):
        if sessions.arrival_s[index] < present_until.get(name, -np.inf):
            sessions.id[index] = f"{name}#{sessions.row[index]}"
            renamed.append(sessions.id[index])
        else:
            present_until[name] = sessions.departure_s[index]
    if renamed:
        reading.note(
            f"added the row number to {counted(len(renamed), 'id')} in use twice at once, "
            f"such as {quoted(renamed[0])}"
        )

"""Columns of dates and times as instants, across clock changes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from itertools import islice
from typing import Literal

import numpy as np

from gridflockd.files import stamps
from gridflockd.files.columns import Column, Table, is_missing
from gridflockd.files.headers import ARRIVAL, CREATED, DATE, DEPARTURE, END, START, TIMEZONE, Field
from gridflockd.files.numbers import Floats
from gridflockd.files.reading import DateOrder, quoted
from gridflockd.files.rows import Cell
from gridflockd.files.stamps import DAY_S, Day, Stamp
from gridflockd.files.units import words
from gridflockd.files.zones import zone_in_cell, zone_in_header, zone_in_title

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
_BEGINS_WITH = {DEPARTURE: ARRIVAL, END: START}

Content = Literal["moment", "date", "clock"]


@dataclass(frozen=True)
class TimeColumns:
    """A field's one column, or its date column and its time-of-day column."""

    field: Field
    parts: tuple[Column, ...]
    shares_date: bool = False

    def text(self, index: int) -> str:
        cells = (part.cells[index] for part in self.parts)
        return quoted(" ".join(f"{c:.15g}" if isinstance(c, float) else c for c in cells).strip())


@dataclass(frozen=True)
class Instants:
    """Unix seconds, NaN where there is no time.

    `first` is before `second` for a local time that came twice, and after it for one that the
    clocks skipped. Otherwise they are equal.
    """

    first: Floats
    second: Floats


def content_of(column: Column) -> Content | None:
    """What the first cells of a column hold."""
    filled = list(islice((cell for cell in column.cells if not is_missing(cell)), 200))
    if any(map(_hour_number, filled)):
        filled = [cell for cell in filled if _hour_number(cell) is None]
    parsed = [stamp for cell in filled if (stamp := stamps.parse(cell))]
    dated = [stamp for stamp in parsed if stamp.day]
    if len(dated) * 2 < len(parsed):
        return "clock"
    if not dated:
        return None
    return "moment" if any(stamp.seconds is not None for stamp in dated) else "date"


def _hour_number(cell: Cell) -> int | None:
    text = f"{cell:g}" if isinstance(cell, float) else cell
    return int(text) if len(text) <= 2 and text.isdecimal() else None


def find_times(table: Table, field: Field) -> TimeColumns | None:
    """The headers say which columns belong to a field; their cells say which is the date."""
    candidates = table.candidates(field)
    contents = [content_of(column) for _, column in candidates]

    def holding(*wanted: Content) -> list[tuple[int, Column]]:
        return [pair for pair, held in zip(candidates, contents, strict=True) if held in wanted]

    moments = holding("moment")
    if clock := table.best(field, holding("clock")):
        midnights = [pair for pair in moments if _all_at_midnight(pair[1])]
        if day := table.best(field, holding("date") or midnights):
            return TimeColumns(field, (day, clock))
        if not moments and (day := table.find(DATE)):
            return TimeColumns(field, (day, clock), shares_date=True)
    undated = not moments and not holding("date") and table.chosen(field) is None
    if undated and (whole := _timestamps_for(table, field, [column for _, column in candidates])):
        return TimeColumns(field, (whole,))
    in_utc = [pair for pair in moments if pair[0] == moments[0][0] and _is_utc(pair[1].header)]
    column = table.best(field, in_utc or moments or holding("date", "clock") or candidates[:1])
    return TimeColumns(field, (column,)) if column else None


def _timestamps_for(table: Table, field: Field, named: list[Column]) -> Column | None:
    """Where the named columns hold only the hour: the one column of timestamps that agrees."""
    if not named:
        created = table.candidates(CREATED) if field is ARRIVAL else []
        return next((column for _, column in created if content_of(column) == "moment"), None)
    agreeing = [
        column
        for column in table.columns()
        if content_of(column) == "moment" and any(_hours(column) == _hours(own) for own in named)
    ]
    return agreeing[0] if len(agreeing) == 1 else None


def _hours(column: Column) -> list[int | None]:
    def hour(cell: Cell) -> int | None:
        stamp = stamps.parse(cell)
        return int((stamp.seconds or 0) // 3600) if stamp else _hour_number(cell)

    return list(map(hour, column.cells[:200]))


def _is_utc(header: str) -> bool:
    return "utc" in words(header)


def _all_at_midnight(column: Column) -> bool:
    return not any(stamp and stamp.seconds for stamp in map(stamps.parse, column.cells))


class TimeReader:
    """Reads the time columns of one table, which settle each other's order of day and month."""

    def __init__(self, table: Table, columns: Iterable[TimeColumns | None]) -> None:
        self._table = table
        self._stamps = {times.field: _combine(times) for times in columns if times}
        self._order = self._date_order(filter(None, columns))

    def read(
        self, times: TimeColumns, *, zone: tzinfo | None = None, next_day: Sequence[bool] = ()
    ) -> Instants:
        """Rows whose time cannot be read are rejected; empty cells are the caller's to judge."""
        parsed = self._stamps[times.field]
        first, second = np.full((2, len(parsed)), np.nan)
        zones, used = _Zones(self._table, times, zone), dict[str, None]()
        for index, stamp in enumerate(parsed):
            day = self._day_number(stamp.day) if stamp and stamp.day else None
            if stamp is None or day is None:
                self._reject(times, index, stamp)
                continue
            day += next_day[index] if next_day else 0
            wall = day * DAY_S + (stamp.seconds or 0)
            if stamp.offset_s is not None:
                first[index] = second[index] = wall - stamp.offset_s
                continue
            zone, source = zones.at(index, stamp)
            used[source] = None
            before, after = _offsets(zone, int(wall // 900))
            first[index], second[index] = wall - before, wall - after
        headers = [part.header for part in times.parts]
        self._table.reading.source(
            times.field.name, headers, "".join(f", in {z}" for z in list(used)[:3])
        )
        return Instants(first, second)

    def past_midnight(self, start: TimeColumns, end: TimeColumns) -> list[bool]:
        """Where one date serves both times, an end before its start is on the next day."""
        if not end.shares_date:
            return []
        self._table.reading.note(f"{end.field.name} before {start.field.name} means the next day")
        pairs = zip(self._stamps[start.field], self._stamps[end.field], strict=True)
        return [bool(a and b and (b.seconds or 0) < (a.seconds or 0)) for a, b in pairs]

    def _reject(self, times: TimeColumns, index: int, stamp: Stamp | None) -> None:
        if any(is_missing(part.cells[index]) for part in times.parts):
            return
        fault = "is not a date and time"
        if stamp and stamp.day and self._order:
            fault = f"is not a date with the {_ORDER_NAMES[self._order]}"
        elif stamp:
            fault = f"has no date; join two columns with --column {times.field.name}=DATE+TIME"
        self._table.reject(index, f"{times.field.name} {times.text(index)} {fault}")

    def _day_number(self, day: Day) -> int | None:
        for order, number in day.choices:
            if order is None or self._order in (order, None):
                return number
        return None

    def _date_order(self, columns: Iterable[TimeColumns]) -> DateOrder | None:
        """The file's own evidence comes first: one flag serves several files."""
        open_days: dict[Day, tuple[TimeColumns, int]] = {}
        for times in columns:
            for index, stamp in enumerate(self._stamps[times.field]):
                if stamp and stamp.day and stamp.day.choices[0][0]:
                    open_days.setdefault(stamp.day, (times, index))
        if not open_days:
            return None
        orders = [{order for order, _ in day.choices if order} for day in open_days]
        possible, given = set.intersection(*orders), self._table.hints.date_order
        doubtful = [day for day in open_days if len({number for _, number in day.choices}) > 1]
        if len(possible) == 1 or (possible and not doubtful):
            return self._settle(min(possible), "")
        if "dmy" in possible and any("mtu" in words(title) for title in self._table.headers):
            return self._settle("dmy", ", as ENTSO-E writes them")
        if given:
            return self._settle(given, ", as --date-order says")
        if "dmy" in possible and all(day.dotted for day in open_days):
            return self._settle("dmy", ", as is usual with dots; if not, give --date-order mdy")
        flags = " or ".join(f"--date-order {order}" for order in sorted(possible or ("dmy", "mdy")))
        if possible:
            times, index = open_days[doubtful[0]]
            cause = f"{times.text(index)} does not show which is the day and which the month"
        else:
            usual = max(_ORDER_NAMES, key=lambda order: sum(order in fits for fits in orders))
            odd = next(
                day for day, fits in zip(open_days, orders, strict=True) if usual not in fits
            )
            times, index = open_days[odd]
            cause = f"{times.text(index)} does not have the {_ORDER_NAMES[usual]}, as others do"
        self._table.ask("date order", f"{cause}; give {flags}", index)
        return min(possible, default="dmy")

    def _settle(self, order: DateOrder, why: str) -> DateOrder:
        self._table.reading.note(f"dates with the {_ORDER_NAMES[order]}{why}")
        return order


class _Zones:
    """A local time's zone: from its cell, its header, a column, the title, or else `--timezone`."""

    def __init__(self, table: Table, times: TimeColumns, fixed: tzinfo | None) -> None:
        self._table, self._times = table, times
        header, given = " ".join(part.header for part in times.parts), table.hints.timezone
        in_header = fixed or zone_in_header(header, given)
        self._column = None if in_header else _zone_column(table, times)
        self._stated = in_header or zone_in_title(table.title, given)
        self._names = self._column.texts() if self._column else []
        self._all_names = {
            name.lower()
            for field in ((times.field, ARRIVAL, DEPARTURE) if self._column else ())
            for column in table.companions(TIMEZONE, field)
            for name in column.texts()
        }
        self._known: dict[str, tzinfo | None] = {}

    def at(self, index: int, stamp: Stamp) -> tuple[tzinfo, str]:
        """The zone, and how the reading tells of it."""
        name = stamp.zone or (self._names[index] if self._names else "")
        if is_missing(name):
            zone = self._stated or self._given(
                f"{self._times.text(index)} has no UTC offset", index
            )
            return zone, str(zone)
        if name not in self._known:
            self._known[name] = zone_in_cell(name, self._all_names)
            self._check_unknown(index)
        if (named := self._known[name]) is None:
            zone = self._given(f"the zone {quoted(name)} is unknown or ambiguous", index)
            return zone, f"{zone} for {quoted(name)}"
        if self._column and not stamp.zone:
            return named, f"the zones of {quoted(self._column.header)}"
        return named, str(named)

    def _check_unknown(self, index: int) -> None:
        unknown = [quoted(name) for name, zone in self._known.items() if zone is None]
        if len(unknown) > 1:
            raise self._table.error(
                f"the zones {' and '.join(unknown)} are unknown; write them like Europe/Berlin, "
                "or ignore their column with --column timezone=",
                index,
            )

    def _given(self, cause: str, index: int) -> tzinfo:
        if self._table.hints.timezone is None:
            advice = "name its time zone, as in --timezone Europe/Berlin"
            self._table.ask("timezone", f"{cause}; {advice}", index)
        return self._table.hints.timezone or UTC


def _zone_column(table: Table, times: TimeColumns) -> Column | None:
    """A bare `Zone` may be a price area or a part of a car park: its cells tell."""
    field = times.field
    columns = table.companions(TIMEZONE, field, times.parts[-1].place)
    columns += table.companions(TIMEZONE, _BEGINS_WITH[field]) if field in _BEGINS_WITH else []
    for column in columns:
        names = {name for name in column.texts() if not is_missing(name)}
        vague = words(column.header) in (("zone",), ("offset",)) and not table.chosen(TIMEZONE)
        if names and (not vague or all(map(_is_surely_zone, names))):
            return column
    return None


def _is_surely_zone(name: str) -> bool:
    return zone_in_cell(name) is not None and not name.isdigit() and name.lower() != "west"


def _combine(times: TimeColumns) -> list[Stamp | None]:
    parsed = [list(map(stamps.parse, part.cells)) for part in times.parts]
    if len(parsed) == 1:
        return parsed[0]
    return [
        clock._replace(day=day.day) if day and clock and clock.seconds is not None else None
        for day, clock in zip(*parsed, strict=True)
    ]


@lru_cache(maxsize=65_536)
def _offsets(zone: tzinfo, quarter_hour: int) -> tuple[float, float]:
    """The offsets from UTC before and after any clock change at this local time."""
    wall = (_EPOCH + timedelta(minutes=15 * quarter_hour)).replace(tzinfo=zone)
    before, after = (wall.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return before.total_seconds(), after.total_seconds()

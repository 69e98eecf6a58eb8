"""Columns of dates and times as instants, across clock changes."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import islice
from typing import Literal
from zoneinfo import ZoneInfo

import numpy as np

from gridflockd.files import stamps
from gridflockd.files.columns import Column, Table, is_missing
from gridflockd.files.headers import DATE, Field
from gridflockd.files.numbers import Floats
from gridflockd.files.reading import DateOrder, quoted
from gridflockd.files.stamps import DAY_S, Day, Stamp
from gridflockd.files.units import words

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_HEADER_OFFSET = re.compile(r"(?:UTC|GMT) ?([+-])(0?\d|1[0-4])(?::?([0-5]\d))?\b", re.IGNORECASE)
_HEADER_ZONES = {
    "cest": "Europe/Brussels",
    "cet": "Europe/Brussels",
    "eet": "Europe/Athens",
    "wet": "Europe/Lisbon",
    "bst": "Europe/London",
    "utc": "UTC",
    "gmt": "UTC",
}
_ORDER_NAMES = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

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
    filled = (cell for cell in column.cells if not is_missing(cell))
    parsed = [stamp for cell in islice(filled, 200) if (stamp := stamps.parse(cell))]
    dated = [stamp for stamp in parsed if stamp.day]
    if len(dated) * 2 < len(parsed):
        return "clock"
    if not dated:
        return None
    return "moment" if any(stamp.seconds is not None for stamp in dated) else "date"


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
    in_utc = [pair for pair in moments if pair[0] == moments[0][0] and _is_utc(pair[1].header)]
    column = table.best(field, in_utc or moments or holding("date", "clock") or candidates[:1])
    return TimeColumns(field, (column,)) if column else None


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
        local = False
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
            zone, local = zone or self._zone(times, index), True
            before, after = _offsets(zone, int(wall // 900))
            first[index], second[index] = wall - before, wall - after
        headers = [part.header for part in times.parts]
        self._table.reading.source(times.field.name, headers, f", in {zone}" if local else "")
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

    def _zone(self, times: TimeColumns, index: int) -> tzinfo:
        header = " ".join(part.header for part in times.parts)
        if offset := _HEADER_OFFSET.search(header):
            size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
            return timezone(size if offset[1] == "+" else -size)
        named = next((zone for word, zone in _HEADER_ZONES.items() if word in words(header)), None)
        if zone := ZoneInfo(named) if named else self._table.hints.timezone:
            return zone
        raise self._table.error(
            f"{times.text(index)} has no UTC offset; name its time zone, "
            "as in --timezone Europe/Berlin",
            index,
        )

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
        raise self._table.error(f"{cause}; give {flags}", index)

    def _settle(self, order: DateOrder, why: str) -> DateOrder:
        self._table.reading.note(f"dates with the {_ORDER_NAMES[order]}{why}")
        return order


def _combine(times: TimeColumns) -> list[Stamp | None]:
    parsed = [list(map(stamps.parse, part.cells)) for part in times.parts]
    if len(parsed) == 1:
        return parsed[0]
    return [
        Stamp(day.day, clock.seconds, clock.offset_s)
        if day and clock and clock.seconds is not None
        else None
        for day, clock in zip(*parsed, strict=True)
    ]


@lru_cache(maxsize=65_536)
def _offsets(zone: tzinfo, quarter_hour: int) -> tuple[float, float]:
    """The offsets from UTC before and after any clock change at this local time."""
    wall = (_EPOCH + timedelta(minutes=15 * quarter_hour)).replace(tzinfo=zone)
    before, after = (wall.replace(fold=fold).utcoffset() or timedelta() for fold in (0, 1))
    return before.total_seconds(), after.total_seconds()

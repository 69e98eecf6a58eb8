"""The interval of time that each row of a price, demand or carbon file covers."""

import re
from dataclasses import replace
from datetime import datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np

from gridflockd.files import headers
from gridflockd.files.columns import Column, Table
from gridflockd.files.numbers import Floats, NumberReader
from gridflockd.files.reading import counted, quoted
from gridflockd.files.times import Instants, TimeColumns, TimeReader, content_of, find_times
from gridflockd.files.units import words

_LONDON = ZoneInfo("Europe/London")
_HOUR_S = 3600
_SETTLEMENT_PERIOD_S = 1800
_UNTIL_NEXT = "no end column: each row lasts from its time until the next row's"
_FROM_PREVIOUS = "no start column: each row lasts from the previous row's time until its own"
_HOURS = re.compile(r"([01]?\d|2[0-3])(?:\s?[-\u2013]\s?([01]?\d|2[0-4]))?")
_HOUR_WORDS = {"hour", "hours", "stunde", "he"}
_HOUR_ENDING = re.compile(r"(0?[1-9]|1\d|2[0-4])(?::00)?")
_RANGE = re.compile(r"(.*\d:\d\d.*?)(?: - | ?\u2013 ?|-(?=\d\d:\d\d$)(?<=^.{6}))(.*\d:\d\d.*)")


def read_periods(table: Table) -> tuple[Floats, Floats]:
    """Start and end in Unix seconds; NaN where a row has none."""
    table = _split_ranges(_hours_as_clocks(_ending_hours_as_ranges(table)))
    start, end = find_times(table, headers.START), find_times(table, headers.END)
    period = table.find(headers.PERIOD)
    if period and (
        start is None or content_of(start.parts[0]) is None or table.chosen(headers.PERIOD)
    ):
        return _settlement_periods(table, period)
    if last := _ends_alone(table, start, end):
        end_s = _in_file_order(TimeReader(table, [last]).read(last))
        return -_until_next(table, -end_s, _FROM_PREVIOUS), end_s
    if start and content_of(start.parts[0]) is None and table.chosen(headers.START) is None:
        start = None if table.candidates(headers.DATE) else start
    if start is None and (dates := table.find(headers.DATE)):
        start = _dates_alone(table, dates)
    if start is None:
        table.ask_for(headers.START)
        return _no_periods(table)
    if end is None and len(start.parts) == 1 and content_of(start.parts[0]) == "date":
        _dates_alone(table, start.parts[0])
    reader = TimeReader(table, (start, end))
    starts = reader.read(start)
    start_s = _in_file_order(starts)
    if end is None:
        return start_s, _until_next(table, start_s, _UNTIL_NEXT)
    ends = reader.read(end, next_day=reader.past_midnight(start, end))
    return start_s, _ends(starts, ends, start_s)


def _ends_alone(
    table: Table, start: TimeColumns | None, end: TimeColumns | None
) -> TimeColumns | None:
    """The times of a table that has only ends, as many meters' have."""
    if start:
        is_alone = end is None or end.parts == start.parts
        return start if is_alone and headers.names_only_an_end(start.parts[-1].header) else None
    end = end or find_times(table, headers.ENDING)
    if end is None or len(end.parts) == 2:
        return end
    is_whole = content_of(end.parts[0]) == "moment" and not table.candidates(headers.DATE)
    return end if is_whole else None


def _no_periods(table: Table) -> tuple[Floats, Floats]:
    return np.full(len(table.numbers), np.nan), np.full(len(table.numbers), np.nan)


def _dates_alone(table: Table, dates: Column) -> TimeColumns:
    """Daily values are fine, but a date that repeats lacks its time of day."""
    if content_of(dates) == "date" and len(set(dates.cells)) < len(dates.cells):
        table.ask(
            "start",
            f"{quoted(dates.header)} has no time of day; give --column start=DATE+TIME, "
            "or --column settlement_period=HEADER for GB half hours",
        )
    return TimeColumns(headers.START, (dates,))


def _ending_hours_as_ranges(table: Table) -> Table:
    """Hours from 1 to 24 beside a date are ends, if every day has a 24.

    A day that stops at 23 or 25 counts its hours across a clock change, and is left alone.
    """
    dates = next((column for _, column in table.candidates(headers.DATE)), None)
    if dates is None or content_of(dates) != "date":
        return table
    for _, column in table.candidates(headers.ENDING) + table.candidates(headers.START):
        hours = [int(m[1]) for text in column.texts() if (m := _HOUR_ENDING.fullmatch(text))]
        if len(hours) == len(column.cells) and _HOUR_WORDS & set(words(column.header)):
            whole = {day for day, hour in zip(dates.cells, hours, strict=True) if hour == 24}
            if whole == set(dates.cells):
                table.reading.note(f"hour 1 of {quoted(column.header)} is from 00:00 to 01:00")
                ranges = (f"{hour - 1}:00 - {hour}:00" for hour in hours)
                return table.rewritten(replace(column, cells=[*ranges]))
    return table


def _hours_as_clocks(table: Table) -> Table:
    """`7` and `07 - 08` beside a date. Hours from 1 are left alone: they may be ends or counts."""
    columns = [
        pair[1] for field in (headers.START, headers.DATE) for pair in table.candidates(field)
    ]
    if "moment" in map(content_of, columns):
        return table
    for column in columns:
        hours = [match for text in column.texts() if (match := _HOURS.fullmatch(text))]
        if len(hours) == len(column.cells) and any(m[2] or int(m[1]) == 0 for m in hours):
            clocks = (" - ".join(f"{hour}:00" for hour in m.groups() if hour) for m in hours)
            return table.rewritten(replace(column, cells=[*clocks]))
    return table


def _split_ranges(table: Table) -> Table:
    """Make two columns of one that holds `start - end`, as ENTSO-E's does."""
    for _, column in table.candidates(headers.START) + table.candidates(headers.ENDING):
        if not any(_RANGE.fullmatch(str(cell)[:200]) for cell in column.cells[:20]):
            continue
        ranges = [_RANGE.fullmatch(str(cell)[:200]) for cell in column.cells]
        rows = [
            [*(match.groups() if match else (cell, "")), *row]
            for match, cell, row in zip(ranges, column.cells, table.grid.rows, strict=True)
        ]
        halves = {half: f"{column.header}, {half}" for half in ("start", "end")}
        chosen = {f"{table.kind}.{half}": header for half, header in halves.items()}
        return replace(
            table,
            headers=[*halves.values(), *table.headers],
            grid=replace(table.grid, rows=rows),
            hints=replace(table.hints, columns={**table.hints.columns, **chosen}),
        )
    return table


def _settlement_periods(table: Table, column: Column) -> tuple[Floats, Floats]:
    """GB half hours count from local midnight, so a day has 46, 48 or 50."""
    if (dates := table.require(headers.DATE)) is None:
        return _no_periods(table)
    days = TimeColumns(headers.DATE, (dates,))
    moments_s = TimeReader(table, [days]).read(days, zone=_LONDON).first
    distinct_s, place = np.unique(moments_s, return_inverse=True)
    midnight_s, next_midnight_s = np.reshape(list(map(_london_day, distinct_s)), (-1, 2))[place].T
    period, _ = NumberReader(table, [column]).read(headers.PERIOD, column)
    end_s = midnight_s + period * _SETTLEMENT_PERIOD_S
    for index in np.flatnonzero((period < 1) | (period % 1 > 0) | (end_s > next_midnight_s)):
        table.reject(int(index), f"that day has no settlement period {period[index]:g}")
    return end_s - _SETTLEMENT_PERIOD_S, end_s


def _london_day(moment_s: float) -> tuple[float, float]:
    """Some exports write the settlement date as midnight in UTC, which in summer is 01:00."""
    if np.isnan(moment_s):
        return np.nan, np.nan
    midnight = datetime.combine(datetime.fromtimestamp(moment_s, _LONDON).date(), time(), _LONDON)
    return midnight.timestamp(), (midnight + timedelta(days=1)).timestamp()


def _in_file_order(starts: Instants) -> Floats:
    """The order of the rows tells the two runs of a repeated hour apart."""
    start_s = np.where(starts.first > starts.second, np.nan, starts.first)
    newest_first = np.nansum(np.sign(np.diff(start_s))) < 0
    twice = np.flatnonzero(starts.first < starts.second)
    seen: set[float] = set()
    for index in twice[::-1] if newest_first else twice:
        if starts.first[index] in seen:
            start_s[index] = starts.second[index]
        seen.add(starts.first[index])
    return start_s


def _ends(starts: Instants, ends: Instants, start_s: Floats) -> Floats:
    """In a repeated hour, `02:00 - 03:00` lasts one hour both times."""
    end_s = np.where(ends.first > start_s, ends.first, ends.second)
    length_s = ends.second - starts.second
    repeated = (starts.first < starts.second) & (length_s > 0) & (length_s <= _HOUR_S)
    return np.where(repeated, start_s + length_s, end_s)


def _until_next(table: Table, start_s: Floats, note: str) -> Floats:
    """A row lasts until the next one. In a regular series, though, a hole stays a hole.

    For ends, time runs backwards.
    """
    starts = np.unique(start_s[~np.isnan(start_s)])
    if len(starts) == 0:
        return start_s
    if len(starts) == 1:
        if not table.reading.doubts:
            table.ask(
                "end", "one time alone does not say how long it lasts; give 'start' and 'end'"
            )
        return start_s + _HOUR_S
    steps = np.diff(starts)
    before, after = np.append(np.inf, steps[:-1]), np.append(steps[1:], np.inf)
    if np.median(steps) <= _HOUR_S:
        holes = (steps != before) & (steps != after) & (steps > np.minimum(before, after))
        steps = np.where(holes, np.minimum(before, after), steps)
        if holes.any():
            table.reading.note(f"{counted(int(holes.sum()), 'hole')} where rows are missing")
    table.reading.note(note)
    lengths = np.append(steps, steps[-1])
    end_s: Floats = start_s + lengths[np.minimum(starts.searchsorted(start_s), len(starts) - 1)]
    return end_s

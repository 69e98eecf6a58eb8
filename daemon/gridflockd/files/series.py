"""Prices, demand and carbon intensity: one value for each interval of time."""

from pathlib import Path
from typing import Literal

import numpy as np

from gridflockd.control.base.times import format_time
from gridflockd.control.signals.intervals import Intervals, flatten
from gridflockd.files import headers
from gridflockd.files.columns import Table, find_table, is_missing
from gridflockd.files.formats import Document, grids_of, load
from gridflockd.files.numbers import NumberReader, short_name
from gridflockd.files.periods import read_periods
from gridflockd.files.reading import FileError, Hints, Reading, counted, quoted
from gridflockd.files.rows import Grid
from gridflockd.files.stamps import EARLIEST_S
from gridflockd.files.units import unit_in
from gridflockd.protocol.price_feeds import UNITS, Feed, FeedError, parse_feed

Kind = Literal["prices", "demand", "carbon"]

_VALUES = {"prices": headers.PRICE, "demand": headers.DEMAND, "carbon": headers.CARBON}
_OWN_UNITS = {"prices": "per kWh", "demand": "kW", "carbon": "g/kWh"}


def read_series(path: Path, kind: Kind, hints: Hints) -> tuple[Intervals, Reading]:
    """Sorted, disjoint intervals, with values per kWh, in kW or in g/kWh."""
    reading = Reading(path)
    loaded = load(reading, hints)
    if isinstance(loaded, Document):
        intervals = _from_json(loaded, kind, reading, hints)
    else:
        intervals = _from_grids(loaded, kind, reading, hints)
    if not len(intervals.value):
        raise reading.error(f"holds no {kind}")
    reading.note(
        f"{format_time(intervals.start_s[0])} to {format_time(intervals.end_s[-1])}, values from "
        f"{intervals.value.min():.8g} to {intervals.value.max():.8g} {_OWN_UNITS[kind]}"
    )
    return intervals, reading


def _from_json(document: Document, kind: Kind, reading: Reading, hints: Hints) -> Intervals:
    """A feed that the daemon would take, or else any list of objects, read like a table."""
    feed_fault = None
    if not any(_VALUES[kind].name in field for field in hints.columns):
        try:
            feed = parse_feed(document.content)
            if feed.fault:
                raise FeedError(feed.fault)
            # Seconds where the feed has milliseconds would land in 1970; a table tells them apart.
            if (feed.intervals.start_s > EARLIEST_S).all():
                return _from_feed(feed, document, kind, reading, hints)
        except FeedError as error:
            feed_fault = str(error)
    own_unit = _OWN_UNITS[kind] if isinstance(document.content, list) else ""
    try:
        return _from_grids(grids_of(document, reading), kind, reading, hints, own_unit)
    except FileError as error:
        is_feed = feed_fault and not feed_fault.endswith(("is required", "price feed"))
        if is_feed and error.row is None:
            raise reading.error(f"entry {feed_fault}") from None
        raise


def _from_feed(
    feed: Feed, document: Document, kind: Kind, reading: Reading, hints: Hints
) -> Intervals:
    field = _VALUES[kind]
    flag = f"--unit {short_name(field)}=UNIT"
    if feed.unit and kind != "prices":
        raise reading.error(f"this is a feed of prices, not of {kind}")
    if given := hints.units.get(short_name(field)):
        unit = unit_in(given, field.quantities[0])
        if unit is None or unit.quantity != field.quantities[0]:
            raise reading.error(f"{flag}: {quoted(given)} is no unit of {short_name(field)}")
        factor, how = unit.factor, f"{unit.name}, as --unit says"
    elif feed.unit:
        factor, how = UNITS[feed.unit], f"{feed.unit.replace('_', ' ')}, as the feed has it"
    elif isinstance(document.content, list):
        factor, how = 1.0, f"{_OWN_UNITS[kind]}, as over MQTT; if not, give {flag}"
    else:
        raise reading.error(f"the feed does not state its unit; give {flag}")
    reading.note("values " + how.replace("kwh", "kWh").replace("mwh", "MWh"))
    reading.close(len(feed.intervals.value))
    return feed.intervals._replace(value=feed.intervals.value * factor)


def _from_grids(
    grids: list[Grid], kind: Kind, reading: Reading, hints: Hints, unit_of_value: str = ""
) -> Intervals:
    field = _VALUES[kind]
    table = find_table(kind, grids, (*headers.SERIES_FIELDS, field), reading, hints)
    column = table.require(field)
    start_s, end_s = read_periods(table)
    stated = _unit_column(table) or (unit_of_value if column.header in ("value", "price") else "")
    values, unit = NumberReader(table, [column]).read(field, column, stated)
    blank = np.array([is_missing(cell) for cell in column.cells], dtype=np.bool_)
    if blank.any():
        reading.note(
            f"{counted(int(blank.sum()), 'row')} with no value, "
            f"from row {table.numbers[int(blank.argmax())]}"
        )
    faults = {
        "no start, or one in the hour that the clocks skipped": np.isnan(start_s),
        "no end": np.isnan(end_s),
        "end is not after start": end_s <= start_s,
        f"{field.name} is negative": (values < 0) & (kind == "carbon"),
    }
    for reason, rows in faults.items():
        for index in np.flatnonzero(rows & ~blank).tolist():
            table.reject(index, reason)
    usable = ~blank & ~np.isin(table.numbers, list(reading.unusable))
    reading.close(int(usable.sum()))
    intervals = Intervals(start_s[usable], end_s[usable], values[usable])
    _check_repeats(intervals, np.array(table.numbers)[usable].tolist(), reading)
    if unit and unit.quantity == "energy":
        reading.note("energy in each interval taken as its mean power")
        hours = (intervals.end_s - intervals.start_s) / 3600
        intervals = intervals._replace(value=intervals.value / hours)
    return flatten(intervals)


def _unit_column(table: Table) -> str:
    column = table.find(headers.UNIT)
    names = sorted({name for name in column.texts() if name}) if column else []
    if len(names) > 1:
        raise table.error(f"the rows have different units, {quoted(names[0])} and others")
    return names[0] if names else ""


def _check_repeats(intervals: Intervals, rows: list[int], reading: Reading) -> None:
    """A few repeated intervals are corrections. Many are several series in one file."""
    seen: dict[tuple[float, float], tuple[float, int]] = {}
    clashes = []
    for start, end, value, row in zip(*(part.tolist() for part in intervals), rows, strict=True):
        first_value, first_row = seen.setdefault((start, end), (value, row))
        if first_value != value:
            clashes.append((row, first_row))
    if not clashes:
        return
    row, first_row = clashes[0]
    if len(clashes) > max(1, len(rows) / 4):
        raise reading.error(
            f"a second value for the time of row {first_row}; keep one series in a file", row
        )
    reading.note(
        f"{counted(len(clashes), 'row')}, from row {row}, for the time of an earlier one: "
        "the later value stands"
    )

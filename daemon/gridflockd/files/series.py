"""Prices, demand and carbon intensity: one value for each interval of time."""

from pathlib import Path
from typing import Literal

import numpy as np

from gridflockd.control.base.times import format_time
from gridflockd.control.signals.intervals import Intervals, flatten
from gridflockd.files import headers, qualifiers
from gridflockd.files.columns import Column, Table, find_table, is_missing
from gridflockd.files.documents import Document, grids_of
from gridflockd.files.formats import load
from gridflockd.files.labels import one_series
from gridflockd.files.numbers import NumberReader, is_number, unit_column
from gridflockd.files.periods import read_periods
from gridflockd.files.reading import FileError, Hints, Reading, counted, quoted
from gridflockd.files.rows import Grid
from gridflockd.files.stamps import EARLIEST_S
from gridflockd.files.units import Unit, is_hundredths, unit_in
from gridflockd.protocol.feed_series import SeriesError
from gridflockd.protocol.feed_shapes import find_entries
from gridflockd.protocol.price_feeds import UNITS, Feed, FeedError, parse_feed

Kind = Literal["prices", "demand", "carbon"]

_VALUES = {"prices": headers.PRICE, "demand": headers.DEMAND, "carbon": headers.CARBON}
_OWN_UNITS = {"prices": "per kWh", "demand": "kW", "carbon": "g/kWh"}
_FEED_KINDS = {"w": "demand", "kw": "demand", "mw": "demand"}
_FEED_KINDS |= {"g_per_kwh": "carbon", "kg_per_kwh": "carbon"}
_DEAREST_USUAL_KWH = 5.0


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
    usual = float(np.median(abs(intervals.value)))
    if kind == "prices" and usual > _DEAREST_USUAL_KWH and "price" not in hints.units:
        reading.warnings.append(
            f"{path}: a usual price of {usual:g} per kWh looks like one per MWh or in cents; "
            "say which with --unit price=UNIT, such as EUR/MWh, ct/kWh or EUR/kWh"
        )
    return intervals, reading


def _from_json(document: Document, kind: Kind, reading: Reading, hints: Hints) -> Intervals:
    """A feed that the daemon would take, or else any list of objects, read like a table."""
    feed_fault = None
    if not any(_VALUES[kind].name in field for field in hints.columns):
        try:
            if feed := _as_feed(document, kind, hints):
                return _from_feed(feed, document, kind, reading, hints)
        except SeriesError as error:
            raise reading.error(f"{error}; choose with --series NAME") from None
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


def _as_feed(document: Document, kind: Kind, hints: Hints) -> Feed | None:
    """None where the document is better read as a table."""
    if kind != "prices":
        keys = next(
            (entry for entry in find_entries(document.content) if isinstance(entry, dict)), {}
        )
        if any(key != "value" and _VALUES[kind].misfit(key) is not None for key in keys):
            return None
    feed = parse_feed(document.content, series=hints.series + hints.sheets, longer_steps=True)
    if feed.fault:
        raise FeedError(feed.fault)
    # Seconds where the feed has milliseconds would land in 1970; a table tells them apart.
    if (feed.intervals.start_s < EARLIEST_S).any():
        return None
    holds_energy = kind == "demand" and unit_in(feed.labels.get("unit", ""))
    return None if holds_energy and holds_energy.quantity == "energy" else feed


def _from_feed(
    feed: Feed, document: Document, kind: Kind, reading: Reading, hints: Hints
) -> Intervals:
    field = _VALUES[kind]
    flag = f"--unit {field.short_name}=UNIT"
    stated = feed.unit or feed.usual_unit
    if stated and (holds := _FEED_KINDS.get(stated, "prices")) != kind:
        raise reading.error(f"this is a feed of {holds}, not of {kind}")
    if given := hints.units.get(field.short_name):
        unit = unit_in(given, field.quantities[0])
        if unit is None or unit.quantity != field.quantities[0]:
            raise reading.error(f"{flag}: {quoted(given)} is no unit of {field.short_name}")
        factor, how = unit.factor, f"{unit.name}, as --unit says"
    elif stated:
        factor, how = UNITS[stated], f"{stated.replace('_', ' ')}, as the feed has it"
    elif isinstance(document.content, list):
        factor, how = 1.0, f"{_OWN_UNITS[kind]}, as over MQTT; if not, give {flag}"
    else:
        raise reading.error(f"the feed does not state its unit; give {flag}")
    reading.note("values " + how.replace("kwh", "kWh").replace("mwh", "MWh"))
    if feed.gaps:
        reading.note(f"{counted(feed.gaps, 'row')} with no value")
    reading.labels = feed.labels
    reading.close(len(feed.intervals.value))
    return feed.intervals._replace(value=feed.intervals.value * factor)


def _from_grids(
    grids: list[Grid], kind: Kind, reading: Reading, hints: Hints, unit_of_value: str = ""
) -> Intervals:
    field = _VALUES[kind]
    table = find_table(kind, grids, (*headers.SERIES_FIELDS, field), reading, hints)
    table = one_series(qualifiers.with_day_halves(table), _value_column(table, field))
    start_s, end_s = read_periods(table)
    if (column := _value_column(table, field)) is None:
        table.ask_for(field)
        raise reading.refusal()
    usual_unit = unit_of_value if column.header in ("value", "price") else ""
    values, unit = NumberReader(table, [column]).read(field, column, usual_unit)
    _check_units(table, field, column, unit)
    if kind == "demand" and (exported := qualifiers.outflows(table) & (values > 0)).any():
        reading.note(f"{counted(int(exported.sum()), 'row')} of export taken as negative demand")
        values[exported] *= -1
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


def _value_column(table: Table, field: headers.Field) -> Column | None:
    """`Price unit` and `Tariff` fit a price by their headers, but not by their cells."""
    candidates = table.candidates(field)
    numeric = [pair for pair in candidates if any(map(is_number, pair[1].texts()[:200]))]
    return table.best(field, numeric or candidates)


def _check_units(table: Table, field: headers.Field, values: Column, unit: Unit | None) -> None:
    """One series has one currency, and a currency column may be where it says `cents`."""
    column = unit_column(table, field, values)
    names = sorted({name for name in column.texts() if name}) if column else []
    if len(names) > 1:
        table.ask("units", f"the rows have different units, {quoted(names[0])} and others")
    if field is not headers.PRICE or "price" in table.hints.units or unit is None:
        return
    for _, currencies in table.candidates(headers.CURRENCY):
        cents = next(filter(is_hundredths, set(currencies.texts())), None)
        if cents and not unit.name.startswith("hundredths"):
            cause = f"{quoted(currencies.header)} says {quoted(cents)}, but the unit does not"
            table.ask("unit price", f"{cause}; give --unit price=UNIT, such as ct/kWh")


def _check_repeats(intervals: Intervals, rows: list[int], reading: Reading) -> None:
    """A few rows for the time of another are corrections. Many are several series in one file."""
    order = np.argsort(intervals.start_s, kind="stable")
    start_s, end_s, value = (part[order] for part in intervals)
    overlaps = start_s[1:] < end_s[:-1]
    clashes = np.flatnonzero(overlaps & (value[1:] != value[:-1]))
    if not clashes.size:
        return
    first_row, row = sorted(rows[order[clashes[0] + k]] for k in (0, 1))
    twins = start_s[1:] == start_s[:-1]
    other_step = twins & (end_s[1:] != end_s[:-1])  # hours among quarter hours are a fifth of all
    if twins.sum() > max(1, len(rows) / 4) or other_step.sum() > max(1, len(rows) / 6):
        raise reading.error(
            f"a second value for the time of row {first_row}; keep one series in a file", row
        )
    reading.note(
        f"{counted(clashes.size, 'row')}, from row {row}, for the time of an earlier one: "
        "the later value stands"
    )

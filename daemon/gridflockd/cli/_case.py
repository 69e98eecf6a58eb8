"""From the options of `plan` and `replay` to the case that they describe."""

import math
from datetime import date, datetime, time, timedelta
from pathlib import Path
from typing import cast
from zoneinfo import ZoneInfo

from gridflockd.cli._exit import fail
from gridflockd.cli._files import FileOptions
from gridflockd.config import ConfigError, load_config
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.times import format_time
from gridflockd.control.signals.intervals import Intervals
from gridflockd.files.headers import FIELD_NAMES
from gridflockd.files.reading import (
    DateOrder,
    DecimalMark,
    FileError,
    Hints,
    Reading,
    counted,
    quoted,
)
from gridflockd.files.series import Kind, read_series
from gridflockd.files.session_log import Sessions, read_sessions
from gridflockd.files.stamps import YEARS
from gridflockd.offline.case import MAX_SLOTS, Case
from gridflockd.protocol.feed_series import unmatched

_SHORT_NAMES = {
    "energy": "energy_kwh",
    "stated_energy": "stated_energy_kwh",
    "power": "power_kw",
    "min_power": "min_power_kw",
    "price": "price_per_kwh",
    "demand": "demand_kw",
    "carbon": "carbon_g_per_kwh",
    "duration": "duration",
}
_LARGEST_VALUE = 1e9
_SIGNALS: dict[str, Kind] = {"price": "prices", "demand": "demand", "carbon": "carbon"}
_KINDS = ("sessions", "prices", "demand", "carbon")


def load_case(options: FileOptions, forecast: bool | None = None) -> tuple[Case, list[Reading]]:
    """The case, and how each file was read, sessions first. Bad input ends the command."""
    for flag, number in (
        ("--power-kw", options.power_kw),
        ("--demand-scale", options.demand_scale),
    ):
        if number is not None and not 0 < number < math.inf:
            fail(f"{flag}: must be a number above zero")
    try:
        settings = load_config(
            options.config,
            limit_kw=options.limit_kw,
            slot_minutes=options.slot_minutes,
            timezone=options.timezone,
            forecast=forecast,
        ).planning
        if options.power_kw and options.power_kw > settings.max_power_kw:
            fail(f"--power-kw: above max_power_kw ({settings.max_power_kw:g}); is it in watts?")
        hints = _hints(options, settings)
        log, signals, readings = _read_files(options, settings, hints)
        reading = readings[0]
        sessions, earlier = _date_range(log, options, ZoneInfo(settings.timezone), reading)
        case = Case(settings, sessions, signals, earlier)
        if (case.end_s - case.start_s) / settings.slot_s > MAX_SLOTS:
            raise reading.error(
                f"the sessions from {format_time(case.start_s)} to {format_time(case.end_s)} span "
                f"more than {MAX_SLOTS:,} slots; narrow them with --from and --to"
            )
    except (ConfigError, FileError) as error:
        fail(error)
    return case, readings


def _hints(options: FileOptions, settings: Settings) -> Hints:
    zone_is_given = "timezone" in settings.model_fields_set
    return Hints(
        timezone=ZoneInfo(settings.timezone) if zone_is_given else None,
        columns=dict(map(_column, options.column or ())),
        units=dict(map(_unit, options.unit or ())),
        date_order=cast(DateOrder | None, options.date_order),
        decimal=cast(DecimalMark | None, options.decimal),
        encoding=options.encoding,
        sheets=tuple(options.sheet or ()),
        series=tuple(options.series or ()),
    )


def _column(pair: str) -> tuple[str, str]:
    name, equals, header = pair.partition("=")
    kind, dot, field = name.strip().lower().rpartition(".")
    field = _SHORT_NAMES.get(field, field)
    if not equals or field not in FIELD_NAMES or (dot and kind not in _KINDS):
        fail(f"--column {quoted(pair)}: give FIELD=HEADER; the fields are {', '.join(FIELD_NAMES)}")
    return kind + dot + field, header.strip()


def _unit(pair: str) -> tuple[str, str]:
    name, _, unit = pair.partition("=")
    name = "energy" if name.strip().lower() in ("meter_start", "meter_stop") else name
    for short, long in _SHORT_NAMES.items():
        if unit and name.strip().lower() in (short, long):
            return short, unit
    fail(f"--unit {quoted(pair)}: give FIELD=UNIT; the fields are {', '.join(_SHORT_NAMES)}")


def _date_range(
    log: Sessions, options: FileOptions, zone: ZoneInfo, reading: Reading
) -> tuple[Sessions, Sessions]:
    """The sessions that arrive in the range, and those before it."""
    first_s = _midnight_s("--from", options.first_day, zone, 0) or -math.inf
    last_s = _midnight_s("--to", options.last_day, zone, 1) or math.inf
    sessions = log.take((log.arrival_s >= first_s) & (log.arrival_s < last_s))
    if len(log) and not len(sessions):
        raise reading.error(
            "no session arrives between --from and --to; the arrivals run from "
            f"{format_time(log.arrival_s[0])} to {format_time(log.arrival_s[-1])}"
        )
    if outside := len(log) - len(sessions):
        reading.note(f"{counted(outside, 'session')} outside --from and --to, as days in {zone}")
    return sessions, log.take(log.arrival_s < first_s)


def _midnight_s(flag: str, text: str | None, zone: ZoneInfo, days_later: int) -> float | None:
    if text is None:
        return None
    try:
        day = date.fromisoformat(text)
    except ValueError:
        day = date.min
    if day.year not in YEARS:
        fail(f"{flag} {quoted(text)}: give a day as YYYY-MM-DD, from {YEARS[0]} to {YEARS[-1]}")
    return datetime.combine(day + timedelta(days=days_later), time(), zone).timestamp()


def _read_files(
    options: FileOptions, settings: Settings, hints: Hints
) -> tuple[Sessions, dict[str, Intervals], list[Reading]]:
    """Every file is tried, so that one message asks for all that is missing."""
    if options.demand is None and options.demand_scale != 1:
        fail("--demand-scale: there is no --demand to scale")
    signals, readings, refusals = {}, [], []
    try:
        log, reading = read_sessions(
            options.sessions,
            hints,
            power_kw=options.power_kw,
            max_power_kw=settings.max_power_kw,
            max_energy_kwh=settings.max_energy_kwh,
            sites=settings.sites,
        )
        readings.append(reading)
    except FileError as error:
        refusals.append(str(error))
    for signal, kind in _SIGNALS.items():
        if (path := getattr(options, kind)) is not None:
            try:
                signals[signal], reading = _read_signal(path, kind, options, hints)
                readings.append(reading)
            except FileError as error:
                refusals.append(str(error))
    if refusals:
        fail("\n".join(refusals))
    for name in hints.series:
        if all(unmatched(reading.labels, [name]) for reading in readings):
            fail(f"--series {quoted(name)}: no file of prices, demand or carbon holds that series")
    return log, signals, readings


def _read_signal(
    path: Path, kind: Kind, options: FileOptions, hints: Hints
) -> tuple[Intervals, Reading]:
    intervals, reading = read_series(path, kind, hints)
    if kind == "demand" and options.demand_scale != 1:
        intervals = intervals._replace(value=intervals.value * options.demand_scale)
        reading.note(
            f"scaled by {options.demand_scale:g}, to at most {intervals.value.max():.6g} kW"
        )
    if abs(intervals.value).max() > _LARGEST_VALUE:
        raise reading.error(f"a value is beyond ±{_LARGEST_VALUE:g}; is the unit right?")
    return intervals, reading

"""Signals as JSON: Gridflock's own shape, and the price feeds that people forward."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridflockd.control.base.times import LATEST_S, parse_time
from gridflockd.control.signals.intervals import Intervals, flatten

UNITS = {
    "per_kwh": 1.0,
    "cents_per_kwh": 0.01,
    "per_mwh": 0.001,
    "kw": 1.0,
    "w": 0.001,
    "mw": 1000.0,
    "g_per_kwh": 1.0,
    "kg_per_kwh": 1000.0,
}
"""The factor from each unit to the signal's own: per kWh, kW or g/kWh."""

_LIST_KEYS = (("raw_today", "raw_tomorrow"), ("today", "tomorrow"), ("results",), ("rates",))
_START_KEYS = ("start", "startsAt", "valid_from", "start_timestamp")
_END_KEYS = ("end", "valid_to", "end_timestamp")
_VALUE_KEYS = ("value", "price", "total", "value_inc_vat", "marketprice")
_LARGEST_VALUE = 1e12
_HOUR_S = 3600.0


class FeedError(ValueError):
    """A feed that cannot be read. The message names the entry and the field."""


class Feed(NamedTuple):
    """Sorted, disjoint intervals in the feed's own numbers, and its unit if it states one."""

    intervals: Intervals
    unit: str | None


def parse_feed(document: object, most: int | None = None) -> Feed:
    """Read decoded JSON. Null values are gaps; where entries overlap, the later one wins."""
    entries = _entries(document)
    if most is not None and len(entries) > most:
        raise FeedError(f"payload: has more than {most} entries")
    rows = [_entry(index, entry) for index, entry in enumerate(entries)]
    start, end, value = np.array(rows, dtype=np.float64).reshape(-1, 3).T
    end = np.where(np.isnan(end), _implied_ends(start), end)
    known = ~np.isnan(value)
    intervals = flatten(Intervals(start[known], end[known], value[known]))
    return Feed(intervals, _stated_unit(document, entries))


def _entries(document: object) -> list[Any]:
    if isinstance(document, list):
        return document
    if isinstance(document, dict):
        if isinstance(document.get("attributes"), dict):
            return _entries(document["attributes"])
        for keys in (*_LIST_KEYS, ("data",)):
            days = [document[key] for key in keys if isinstance(document.get(key), list)]
            if days:
                return [entry for day in days for entry in day]
    raise FeedError("payload: must be a list of {start, end, value}, or a known price feed")


def _entry(index: int, entry: object) -> tuple[float, float, float]:
    """Start, end and value. NaN stands for an end that the feed leaves out, or a null value."""
    if isinstance(entry, list) and len(entry) == 3:
        entry = dict(zip(("start", "end", "value"), entry, strict=True))
    if not isinstance(entry, dict):
        raise FeedError(f"[{index}]: must be an object with start, end and value")
    start_key = _first_key(index, entry, _START_KEYS)
    start, end = _moment(index, entry, start_key), math.nan
    if start_key != "startsAt":
        end_key = _first_key(index, entry, _END_KEYS)
        open_ended = end_key == "valid_to" and entry[end_key] is None
        end = LATEST_S if open_ended else _moment(index, entry, end_key)
        if end <= start:
            raise FeedError(f"[{index}].{end_key}: must be after {start_key}")
    value_key = _first_key(index, entry, _VALUE_KEYS)
    value = entry[value_key]
    if value is None:
        return start, end, math.nan
    if type(value) not in (int, float) or not abs(value) <= _LARGEST_VALUE:
        raise FeedError(f"[{index}].{value_key}: must be a number within ±{_LARGEST_VALUE:g}")
    return start, end, value


def _first_key(index: int, entry: dict[str, Any], keys: Sequence[str]) -> str:
    for key in keys:
        if key in entry:
            return key
    raise FeedError(f"[{index}].{keys[0]}: is required")


def _moment(index: int, entry: dict[str, Any], key: str) -> float:
    moment = entry[key]
    if type(moment) in (int, float):
        per_second, unit = (1000, "milliseconds") if key.endswith("_timestamp") else (1, "seconds")
        if not 0 <= moment < LATEST_S * per_second:
            raise FeedError(f"[{index}].{key}: as a number it must be Unix {unit}")
        return float(moment / per_second)
    try:
        return parse_time(moment)
    except ValueError as error:
        raise FeedError(f"[{index}].{key}: {error}") from None


def _implied_ends(start: NDArray[np.float64]) -> NDArray[np.float64]:
    """An entry without an end lasts until the next; at most an hour, so that gaps stay gaps."""
    starts = np.unique(start)
    lengths = np.minimum(np.diff(starts), _HOUR_S)
    lengths = np.append(lengths, lengths[-1] if len(lengths) else _HOUR_S)
    return np.asarray(start + lengths[starts.searchsorted(start)])


def _stated_unit(document: object, entries: list[Any]) -> str | None:
    header = document if isinstance(document, dict) else {}
    if isinstance(header.get("attributes"), dict):
        return _stated_unit(header["attributes"], entries)
    first = entries[0] if entries and isinstance(entries[0], dict) else {}
    unit = str(first.get("unit") or header.get("unit") or "").lower()
    in_cents = header.get("price_in_cents") is True or unit.startswith(("ct", "cent", "p/"))
    if unit.endswith("mwh"):
        if in_cents:
            raise FeedError("unit: cents per MWh is not supported; send prices per kWh or MWh")
        return "per_mwh"
    if unit.endswith("kwh") or in_cents:
        return "cents_per_kwh" if in_cents else "per_kwh"
    if "marketprice" in first:
        return "per_mwh"
    if "value_inc_vat" in first:
        return "cents_per_kwh" if "valid_from" in first else "per_kwh"
    return "per_kwh" if "startsAt" in first else None

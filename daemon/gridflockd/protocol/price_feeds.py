"""Signals in Gridflock's own shape, and the price feeds that people forward."""

import math
import re
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from gridflockd.control.base.inputs import Rejected, shown
from gridflockd.control.base.settings import FeedSettings, Unit
from gridflockd.control.base.times import LATEST_S, parse_time
from gridflockd.control.signals.intervals import Intervals, flatten
from gridflockd.protocol import feed_shapes as shapes
from gridflockd.protocol import payloads
from gridflockd.protocol.entsoe import read_entsoe
from gridflockd.protocol.feed_series import Row, SeriesError, check_choice, labels_of, one_series
from gridflockd.protocol.feed_shapes import Entry, FeedError

__all__ = ["UNITS", "Feed", "FeedError", "decode_signal", "parse_feed", "read_signal"]

UNITS = {
    "per_kwh": 1.0,
    "cents_per_kwh": 0.01,
    "per_mwh": 0.001,
    "cents_per_mwh": 1e-5,
    "per_wh": 1000.0,
    "cents_per_wh": 10.0,
    "kw": 1.0,
    "w": 0.001,
    "mw": 1000.0,
    "g_per_kwh": 1.0,
    "kg_per_kwh": 1000.0,
}
"""The factor from each unit to the signal's own: per kWh, kW or g/kWh."""

_LARGEST_VALUE = 1e12
_HOUR_S = 3600.0
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d{1,3})?|[+-]?(?:0,\d+|\d+,(?!\d{3}$)\d+)")
_NO_VALUE = ("", "-", "unavailable", "unknown", "none", "null", "nan", "inf", "n/a", "n/e")
_HUNDREDTHS = re.compile(
    r"(?<![a-z])(?:c|ct|cts|(?:euro?)?cents?|p|pence|[oøö]re|snt|rp)(?![a-z])|¢"
)
_CARBON = re.compile(r"(k?g) ?(?:co[2₂](?:eq?)?)? ?/ ?kwh")


class Feed(NamedTuple):
    """Sorted, disjoint intervals in the feed's own numbers."""

    intervals: Intervals
    unit: str | None  # as the feed states it
    labels: dict[str, str]  # what it says of its series, such as the area
    usual_unit: str | None = None  # as its publisher has it, where the feed does not say
    gaps: int = 0  # entries without a value
    fault: str | None = None  # about the first gap that holds some other text than "unavailable"


def decode_signal(payload: bytes) -> object:
    """JSON as it is, and ENTSO-E's XML as a list of entries."""
    xml = payload.removeprefix(b"\xef\xbb\xbf").lstrip()
    if not xml.startswith(b"<") or len(payload) > payloads.MAX_BULK_BYTES:
        return payloads.decode(payload, payloads.MAX_BULK_BYTES)
    try:
        return read_entsoe(xml)
    except FeedError as error:
        raise Rejected(str(error)) from None


def read_signal(
    document: object, units: Sequence[str], settings: FeedSettings | None, most: int
) -> Intervals:
    """Values in the first of the signal's `units`. A feed may not contradict its settings."""
    unit, series = (settings.unit, settings.series) if settings else (None, None)
    names = [name.strip() for name in series.split(",")] if series else []
    try:
        feed = parse_feed(document, most, names)
        check_choice(feed.labels, names)
    except SeriesError as error:
        raise Rejected(f"series: the feed {error}; choose with feeds.NAME.series") from None
    except FeedError as error:
        raise Rejected(str(error)) from None
    stated = feed.unit or (None if unit else feed.usual_unit)
    # No setting can name a price per Wh or cents per MWh, so there the feed's word holds.
    only_feeds_say = stated not in get_args(Unit) and "per_kwh" in units
    if stated and stated not in ((unit,) if unit else units) and not only_feeds_say:
        raise Rejected(f"unit: the feed is in {stated}, but {unit or units[0]} is expected")
    factor, (start, end, value) = UNITS[stated or unit or units[0]], feed.intervals
    return Intervals(start, end, value if factor == 1 else np.round(value * factor, 12))


def parse_feed(
    document: object,
    most: int | None = None,
    series: Collection[str] = (),
    *,
    longer_steps: bool = False,
) -> Feed:
    """Read one series. Entries with no number are gaps; where two overlap, the later one wins.

    With `longer_steps`, entries without an end that are usually over an hour apart last that long.
    """
    faults: list[str] = []
    entries = shapes.find_entries(document)
    if most is not None and len(entries) > most:
        raise FeedError(f"payload: has more than {most} entries")
    rows = one_series([_row(index, entry, faults) for index, entry in enumerate(entries)], series)
    start, end, value = np.array([row[:3] for row in rows], dtype=np.float64).reshape(-1, 3).T
    end = np.where(np.isnan(end), _implied_ends(start, longer_steps), end)
    known = ~np.isnan(value)
    if faults and not known.any():
        raise FeedError(faults[0])
    units = sorted({unit for row in rows if (unit := _stated_unit(row.entry))})
    if len(units) > 1:
        raise FeedError(f"unit: the entries are in both {units[0]} and {units[1]}")
    return Feed(
        flatten(Intervals(start[known], end[known], value[known])),
        next(iter(units), None),
        labels_of(rows[0]) if rows else {},
        _usual_unit(rows[0].entry) if rows else None,
        int((~known).sum()),
        next(iter(faults), None),
    )


def _row(index: int, entry: object, faults: list[str]) -> Row:
    if not isinstance(entry, dict):
        raise FeedError(f"[{index}]: must be an object with start, end and value")
    start_key = _first_key(index, entry, shapes.START_KEYS)
    start, end = _moment(index, entry, start_key), math.nan
    needs_end = start_key in ("start", "valid_from", "start_timestamp")
    if needs_end or not entry.keys().isdisjoint(shapes.END_KEYS):
        end_key = _first_key(index, entry, shapes.END_KEYS)
        open_ended = end_key == "valid_to" and entry[end_key] is None
        end = LATEST_S if open_ended else _moment(index, entry, end_key)
        if end <= start:
            raise FeedError(f"[{index}].{end_key}: must be after {start_key}")
    value_key = _first_key(index, entry, shapes.VALUE_KEYS)
    value = _unquoted(entry[value_key])
    if isinstance(value, str) and value not in _NO_VALUE:
        faults.append(f"[{index}].{value_key}: must be a number, not {shown(value)!r}")
    if value is None or isinstance(value, str):
        return Row(start, end, math.nan, entry)
    if type(value) not in (int, float) or not abs(value) <= _LARGEST_VALUE:
        raise FeedError(f"[{index}].{value_key}: must be a number within ±{_LARGEST_VALUE:g}")
    return Row(start, end, value, entry)


def _unquoted(cell: Any) -> Any:
    """Templates turn numbers into text."""
    if not isinstance(cell, str):
        return cell
    text = cell.strip().lower()[:80]
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else text


def _first_key(index: int, entry: Entry, keys: Sequence[str]) -> str:
    for key in keys:
        if key in entry:
            return key
    raise FeedError(f"[{index}].{keys[0]}: is required")


def _moment(index: int, entry: Entry, key: str) -> float:
    moment = _unquoted(entry[key])
    if type(moment) in (int, float):
        per_second, unit = (1000, "milliseconds") if key.endswith("_timestamp") else (1, "seconds")
        # A number under `hour` or `time` may count the hours of a day.
        earliest = 1e6 if key in ("hour", "time", "from", "to") else 0
        if not earliest <= moment < LATEST_S * per_second:
            raise FeedError(f"[{index}].{key}: as a number it must be Unix {unit}")
        return float(moment / per_second)
    try:
        return parse_time(entry[key])
    except ValueError as error:
        raise FeedError(f"[{index}].{key}: {error}") from None


def _implied_ends(start: NDArray[np.float64], longer_steps: bool) -> NDArray[np.float64]:
    """An entry without an end lasts until the next; at most an hour, so that gaps stay gaps."""
    starts = np.unique(start)
    lengths = np.diff(starts)
    if not (longer_steps and len(lengths) and np.median(lengths) > _HOUR_S):
        lengths = np.minimum(lengths, _HOUR_S)
    lengths = np.append(lengths, lengths[-1] if len(lengths) else _HOUR_S)
    return np.asarray(start + lengths[starts.searchsorted(start)])


def _stated_unit(entry: Entry) -> str | None:
    texts = (entry.get(key) for key in shapes.UNIT_KEYS)
    unit = " ".join(text[:40] for text in texts if isinstance(text, str)).strip().lower()
    if unit in ("w", "kw", "mw"):
        return unit
    if carbon := _CARBON.fullmatch(unit):
        return f"{carbon[1]}_per_kwh"
    in_cents = any(shapes.is_true(entry.get(key)) for key in shapes.CENTS_KEYS)
    currency = str(entry.get("currency"))[:40]
    in_cents |= currency == "GBp" or _HUNDREDTHS.search(f"{unit} {currency.lower()}") is not None
    energy = re.search(r"(?<![a-z])[km]?wh(?![a-z])", unit)
    if energy or in_cents:
        return f"{'cents_' * in_cents}per_{energy[0] if energy else 'kwh'}"
    if "marketprice" in entry:
        return "per_mwh"
    if "value_inc_vat" in entry:
        return "cents_per_kwh" if "valid_from" in entry else "per_kwh"
    return "per_kwh" if "startsAt" in entry else None


def _usual_unit(entry: Entry) -> str | None:
    """Nord Pool's own prices are per MWh, also as Home Assistant's action returns them."""
    by_area = shapes.NORD_POOL_AREA.fullmatch(str(entry.get("list"))) and "price" in entry
    return "per_mwh" if by_area or "deliveryStart" in entry else None

"""Finds the entries in a feed, however its publisher wraps them.

Each entry leaves with what its wrappers say about it (unit, area, the name of its list), so that
nothing which changes its meaning is lost on the way.
"""

import re
from collections.abc import Iterator
from typing import Any

Entry = dict[str, Any]

START_KEYS = (
    *("start", "startsAt", "valid_from", "start_timestamp", "deliveryStart", "start_time"),
    *("startTime", "time_start", "from", "hour", "time", "timestamp", "datetime"),
)
END_KEYS = (
    *("end", "valid_to", "end_timestamp", "deliveryEnd", "end_time", "endTime", "time_end"),
    *("till", "to"),
)
VALUE_KEYS = ("value", "price", "total", "value_inc_vat", "marketprice")
UNIT_KEYS = ("unit", "units", "Unit", "unit_of_measurement", "price_unit", "priceUnit")
CENTS_KEYS = ("price_in_cents", "use_cent")
SERIES_KEYS = (
    *("list", "area", "deliveryArea", "PriceArea", "price_area", "bidding_zone", "region"),
    *("currency", "column"),
)
"""Entries that differ in one of these are never one series."""

NORD_POOL_AREA = re.compile(r"(?:SE|NO|DK)\d|FI|EE|L[TV]|AT|BE|FR|GER|DE(?:-LU)?|NL|PL|BG|TEL|SYS")

_DAY_LISTS = (
    ("raw_today", "raw_tomorrow"),
    ("today", "tomorrow"),
    ("prices_today", "prices_tomorrow"),
    ("results",),
    ("rates",),
    ("data",),
)
_INHERITED = (*UNIT_KEYS, *CENTS_KEYS, *SERIES_KEYS)
_KEY_WITH_UNIT = re.compile(r"(?:price_|value_)?([a-z]+_)?per_[km]wh", re.IGNORECASE)
_DEEPEST = 10


class FeedError(ValueError):
    """A feed that cannot be read. The message names the entry and the field."""


def find_entries(document: object) -> list[Any]:
    """Objects for all that has the form of an entry; anything else in their lists as it is."""
    lists = list(_lists(document, {}, (), _DEEPEST))
    if not lists:
        raise FeedError("payload: must be a list of {start, end, value}, or a known price feed")
    return [entry for said, items in lists for item in items for entry in _entries(item, said)]


def is_true(flag: object) -> bool:
    return str(flag).strip().lower() in ("true", "on", "yes", "1")


def _lists(
    node: object, said: Entry, path: tuple[str, ...], depth: int
) -> Iterator[tuple[Entry, list[Any]]]:
    if not depth:
        return
    if isinstance(node, dict):
        yield from _lists_in_object(node, said, path, depth)
    elif isinstance(node, list) and node and all(map(_is_wrapper, node)):
        for item in node:
            own = {key: text for key, text in item.items() if isinstance(text, str)}
            labels = {key: own[key] for key in list(own)[:20] if key not in VALUE_KEYS + END_KEYS}
            yield from _lists(item, said | labels, path, depth - 1)
    elif isinstance(node, list) and (not path or _holds_entries(node, path[-1])):
        yield said | ({"list": ".".join(path)} if path else {}), node


def _lists_in_object(
    node: Entry, said: Entry, path: tuple[str, ...], depth: int
) -> Iterator[tuple[Entry, list[Any]]]:
    said = said | {key: node[key] for key in _INHERITED if isinstance(node.get(key), str | int)}
    if isinstance(node.get("attributes"), dict):
        yield from _lists(node["attributes"], said, path, depth - 1)
        return
    for keys in _DAY_LISTS:
        if days := [key for key in keys if isinstance(node.get(key), list)]:
            # Before the auction, some sensors fill tomorrow with zeros.
            published = is_true(node.get("tomorrow_valid", True))
            items = [
                item for day in days if published or "tomorrow" not in day for item in node[day]
            ]
            named = said | ({"list": ".".join(path)} if path else {})
            yield from _lists(items, named, (), depth - 1)
            return
    for key, child in node.items():
        yield from _lists(child, said, (*path, key), depth - 1)


def _is_wrapper(item: object) -> bool:
    return (
        isinstance(item, dict)
        and item.keys().isdisjoint(START_KEYS)
        and any(isinstance(child, list | dict) for child in item.values())
    )


def _holds_entries(items: list[Any], name: str) -> bool:
    if not items:
        return NORD_POOL_AREA.fullmatch(name) is not None
    first = items[0]
    if isinstance(first, dict):
        keys = _entries(first, {})[0].keys()
        return not keys.isdisjoint(START_KEYS) and not keys.isdisjoint(VALUE_KEYS)
    return isinstance(first, list) and len(first) == 3


def _entries(item: object, said: Entry) -> list[Any]:
    """One entry, or one for each area or currency where an item holds several values."""
    if isinstance(item, list) and len(item) == 3:
        item = dict(zip(("start", "end", "value"), item, strict=True))
    if not isinstance(item, dict):
        return [item]
    entry = said | {key: cell for key, cell in item.items() if cell or key not in said}
    if not item.keys().isdisjoint(VALUE_KEYS):
        return [entry]
    areas = item.get("entryPerArea")
    if not isinstance(areas, dict):
        areas = {key: cell for key, cell in item.items() if NORD_POOL_AREA.fullmatch(key)}
    # Only what is needed is copied, so that a wide item cannot multiply itself.
    common = {key: entry[key] for key in (*START_KEYS, *END_KEYS, *_INHERITED) if key in entry}
    if areas:
        return [common | {"area": area, "price": price} for area, price in areas.items()]
    columns = [key for key in item if _KEY_WITH_UNIT.fullmatch(key)][:8]
    if len(columns) == 1:
        return [entry | {"unit": columns[0], "value": item[columns[0]]}]
    return [entry | {"column": key, "unit": key, "value": item[key]} for key in columns] or [entry]

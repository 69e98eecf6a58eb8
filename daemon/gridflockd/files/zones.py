"""Time zones, as headers and cells name them."""

import re
from collections.abc import Collection, Iterable
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cache
from zoneinfo import ZoneInfo, available_timezones

from gridflockd.files.units import words

# CST, IST and AST are left out: each means two or three zones.
OFFSET_HOURS = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), 0),
    **{"bst": 1, "west": 1, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3},
    **{"edt": -4, "est": -5, "cdt": -5, "mdt": -6, "mst": -7, "pdt": -7, "pst": -8},
    **{"akdt": -8, "akst": -9, "hst": -10, "jst": 9, "kst": 9, "nzst": 12, "nzdt": 13},
    **{"awst": 8, "acst": 9.5, "acdt": 10.5, "aest": 10, "aedt": 11},
}

_CLOCKS = {
    "cest|cet|mez|mesz|central europe(?:an)?|w europe|romance": "Europe/Brussels",
    "eet|eest": "Europe/Athens",
    "wet": "Europe/Lisbon",
    "bst|uk time": "Europe/London",
    "(?<!asia )pacific|pdt": "America/Los_Angeles",
    "(?<!australian )(?<!aus )eastern (?:standard |daylight )?time|edt": "America/New_York",
    "(?<!australian )(?<!aus )central (?:standard |daylight )?time|cdt": "America/Chicago",
    "mdt": "America/Denver",
}
_SUMMER_NAMES = {"cet": "cest", "mez": "mesz", "eet": "eest", "wet": "west"}
_OFFSET = r"([+-]?)(0?\d|1[0-4])(?::?([0-5]\d))?"
_OFFSET_ALONE = re.compile(
    rf"(?![+-]?\d{{3}}$)(?:utc|gmt)? ?{_OFFSET}(?::00)?"
)  # 120 may be minutes
_OFFSET_IN_HEADER = re.compile(rf"(?:utc|gmt) ?(?=[+-]){_OFFSET}\b")
_ABOUT_ZONE = re.compile(r"time ?zone|all times|times (?:are|in)\b|zeitzone", re.IGNORECASE)
_PLACE = re.compile(r"[a-z]+(?:/[\w+-]+)+")


def zone_in_header(header: str, given: tzinfo | None) -> tzinfo | None:
    """A header's `CET` means the clocks of that zone, in summer too.

    `EST` may mean that or a fixed offset, so it yields to a `given` zone whose winter it names.
    """
    text = header.lower().replace("\u2212", "-")
    if offset := _OFFSET_IN_HEADER.search(text):
        return _fixed(offset)
    utc = ZoneInfo("UTC") if {"utc", "gmt"} & set(words(header)) else None
    if zone := _place(text) or _clocks(header) or utc:
        return zone
    name = next(
        (word for word in re.findall(r"[A-Z]{3,}", header) if word.lower() in OFFSET_HOURS), ""
    )
    seasons = (datetime(2025, month, 1, tzinfo=given).tzname() for month in (1, 7))
    return None if name in ("", "WEST") else given if name in seasons else zone_in_cell(name)


def zone_in_title(lines: Iterable[str], given: tzinfo | None) -> tzinfo | None:
    """From a line above the table such as `All times in UTC`, but not from `Printed 10:00 UTC`."""
    zones = (zone_in_header(line, given) for line in lines if _ABOUT_ZONE.search(line))
    return next(filter(None, zones), None)


def zone_in_cell(cell: str, others: Collection[str] = ()) -> tzinfo | None:
    """`others` are the zones that the other rows name, in lower case."""
    text = cell.lower().replace("\u2212", "-")
    if offset := _OFFSET_ALONE.fullmatch(text):
        return _fixed(offset)
    if text in _SUMMER_NAMES and _SUMMER_NAMES[text] not in others:
        return _clocks(text)
    if text in OFFSET_HOURS:
        return timezone(timedelta(hours=OFFSET_HOURS[text]))
    if text == "cst" and "cdt" in others:
        return timezone(timedelta(hours=-6))
    return _place(text) or _clocks(cell)


def _fixed(offset: re.Match[str]) -> tzinfo:
    size = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
    return timezone(-size if offset[1] == "-" else size)


def _clocks(text: str) -> tzinfo | None:
    plain = " ".join(words(text))
    named = (zone for names, zone in _CLOCKS.items() if re.search(rf"\b(?:{names})\b", plain))
    return next(map(ZoneInfo, named), None)


def _place(text: str) -> tzinfo | None:
    known = (_places().get(name) for name in _PLACE.findall(text))
    return next(map(ZoneInfo, filter(None, known)), None)


@cache
def _places() -> dict[str, str]:
    return {name.lower(): name for name in available_timezones()}

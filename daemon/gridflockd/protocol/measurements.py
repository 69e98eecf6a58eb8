"""A site's meter as Gridflock's own payload, or as a number somewhere in somebody else's."""

import re

from gridflockd.control.base.inputs import Measurement, Rejected, shown
from gridflockd.control.base.phases import LINES
from gridflockd.control.base.settings import FeedSettings
from gridflockd.protocol import payloads
from gridflockd.protocol.price_feeds import UNITS

_LARGEST = 1e12
_INDEX = re.compile(r"\[(\d+)\]")
_NUMBER = re.compile(r"([+-]?(?:\d+[.,]?\d*|\.\d+)(?:e[+-]?\d{1,3})?)[ *]?([km]?w|a)?", re.ASCII)
_LONGEST_NUMBER = 40

Currents = tuple[float | None, ...]


def decode_measurement(payload: bytes) -> object:
    """JSON, or a short text that is not, as Home Assistant's `unavailable` or a P1's `01.193`."""
    text = payload.strip()
    if len(text) <= _LONGEST_NUMBER and text[:1] not in (b"{", b"[", b'"'):
        return text.decode(errors="replace")
    return payloads.decode(payload, payloads.MAX_BULK_BYTES)


def find(document: object, path: str | None) -> object:
    """Follow keys and list indices, as in `ENERGY.Power` or `emeters[0].power`. A key may have
    dots of its own. Raises Rejected."""
    steps = _INDEX.sub(r".\1", path).lstrip(".").split(".") if path else []
    while steps:
        if isinstance(document, list):
            document = {str(index): item for index, item in enumerate(document)}
        keys = document if isinstance(document, dict) else {}
        length = next((n for n in range(1, len(steps) + 1) if ".".join(steps[:n]) in keys), 0)
        if not length:
            there = f"; there is {shown(', '.join(keys))}" if keys else ""
            raise Rejected(f"path: the payload has no {shown(steps[0])!r} of {path!r}{there}")
        document, steps = keys[".".join(steps[:length])], steps[length:]
    return document


def is_number(found: object) -> bool:
    """Whether this is a value of the moment, and not a series of intervals."""
    if isinstance(found, list):
        return bool(found) and not any(isinstance(item, dict | list) for item in found)
    return found is not None and not isinstance(found, dict)


def read_number(found: object, unit: str, name: str) -> float:
    """In the given unit. A list has the lines' shares, which are added."""
    if isinstance(found, list) and 0 < len(found) <= len(LINES) and is_number(found):
        return sum(read_number(item, unit, name) for item in found)
    text = str(found).strip().lower() if isinstance(found, int | float | str) else ""
    if (match := _NUMBER.fullmatch(text[: _LONGEST_NUMBER + 1])) is None:
        raise Rejected(f"{name}: must be a number" + f", not {shown(text)!r}" * bool(text))
    if match[2] not in (None, unit):
        raise Rejected(f"unit: the reading is in {match[2]}, but {unit} is expected")
    if abs(number := float(match[1].replace(",", "."))) > _LARGEST:
        raise Rejected(f"{name}: must lie within ±{_LARGEST:g}")
    return number


def read_measurement(document: object, feed: FeedSettings | None) -> Measurement:
    """Currents that cannot be read are left out. Raises Rejected."""
    found = find(document, feed.path if feed else None)
    unit, scale = (feed.unit, feed.scale) if feed else ("kw", 1.0)
    name = (feed and feed.path) or "power_kw"
    if feed and unit == "a":
        listed = found if isinstance(found, list) else [found]
        numbers = [scale * read_number(each, unit, feed.path or "current_a") for each in listed]
        if feed.line:
            return Measurement(None, tuple(sum(numbers) if feed.line == n else None for n in LINES))
        return Measurement(None, _currents(numbers))
    currents: Currents = ()
    if isinstance(found, dict):
        currents, unit, name = _currents(found.get("current_a")), "kw", "power_kw"
        if found.get("power_kw") is None and any(each is not None for each in currents):
            return Measurement(None, currents)
        if "power_kw" not in found:
            raise Rejected("power_kw: is required; for another payload, set feeds.NAME.path")
        found = found["power_kw"]
    if feed and (paths := feed.current_path):
        each = [
            _find_or_none(document, path) for path in ([paths] if isinstance(paths, str) else paths)
        ]
        currents = _currents(each[0] if len(each) == 1 else each)
    return Measurement(read_number(found, unit, name) * UNITS[unit] * scale, currents)


def _find_or_none(document: object, path: str) -> object:
    try:
        return find(document, path)
    except Rejected:
        return None


def _currents(found: object) -> Currents:
    """L1 first. A shorter list is that of a supply with fewer lines."""
    if found is None or found == []:
        return ()
    listed = found if isinstance(found, list) else [found]
    if len(listed) > len(LINES):
        raise Rejected("current_a: must have at most three numbers, for L1, L2 and L3")
    currents = [_current(each) for each in listed]
    rest = None if None in currents else 0.0
    return (*currents, *[rest] * (len(LINES) - len(listed)))


def _current(found: object) -> float | None:
    try:
        return read_number(found, "a", "current_a")
    except Rejected:
        return None

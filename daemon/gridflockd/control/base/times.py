"""Times on the wire: RFC 3339 with an offset on the way in, UTC on the way out."""

import re
from datetime import UTC, datetime
from functools import lru_cache

_RFC_3339 = re.compile(
    r"\d{4}-\d\d-\d\d[Tt ]\d\d:\d\d(:\d\d(\.\d{1,12})?)?([Zz]|[+-]\d\d(:?\d\d)?)?", re.ASCII
)
_SECONDS = [f"{second:02d}" for second in range(60)]
_ENDINGS = ["Z", *(f".{millis:03d}Z" for millis in range(1, 1000))]
LATEST_S = 7_258_118_400.0
"""The start of the year 2200. Later times are mistakes, and would not fit the allowances's keys."""


def parse_time(text: object) -> float:
    """Unix seconds. Raises ValueError with the end of a sentence."""
    match = _RFC_3339.fullmatch(text) if isinstance(text, str) else None
    if match is None:
        raise ValueError("must be an RFC 3339 time, such as 2026-05-01T07:00:00+02:00")
    if match[3] is None:
        raise ValueError("needs an offset from UTC, such as Z or +02:00")
    try:
        seconds = datetime.fromisoformat(match[0].upper()).timestamp()
    except (ValueError, OverflowError):
        raise ValueError("is not a time on the calendar") from None
    if not 0 <= seconds < LATEST_S:
        raise ValueError("must lie between the years 1970 and 2199")
    return seconds


@lru_cache(maxsize=4096)
def format_time(seconds: float) -> str:
    """UTC, with milliseconds only where there are any."""
    moment = round(seconds * 1000)
    return _minute_text(moment // 60_000) + _SECONDS[moment // 1000 % 60] + _ENDINGS[moment % 1000]


@lru_cache(maxsize=4096)
def _minute_text(minute: int) -> str:
    return datetime.fromtimestamp(minute * 60, UTC).isoformat()[:17]

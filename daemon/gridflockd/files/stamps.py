"""One cell's date and time of day, as far as the cell alone can tell.

dateutil does not serve here. It turns the sign of `GMT+0200`, completes a part of a date from
today's, drops zones that it does not know, and reads only English months.
"""

import re
import unicodedata
from datetime import date
from functools import lru_cache
from typing import NamedTuple

from gridflockd.control.base.times import LATEST_S
from gridflockd.files.reading import DateOrder
from gridflockd.files.rows import Cell
from gridflockd.files.units import words
from gridflockd.files.zones import OFFSET_HOURS

DAY_S = 86_400
YEARS = range(1990, 2200)
EARLIEST_S = 631_152_000

_UNIX_EPOCH = date(1970, 1, 1).toordinal()
_SPREADSHEET_EPOCH = date(1899, 12, 30).toordinal() - _UNIX_EPOCH
_LONGEST_STAMP = 120

_MONTH_NAMES = (
    "january januar janvier januari enero gennaio janeiro",
    "february februar fevrier februari febrero febbraio fevereiro",
    "march marz mrz mars marts maart mrt marzo marco",
    "april avril abril aprile",
    "may mai maj mei mayo maggio maio",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout augustus augusti agosto",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember desember decembre diciembre dicembre dezembro",
)
_CLOCK = re.compile(
    r"(?:^|(?<=[\st_,]))(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?|(?= ?[ap]\.?m))"
    r" ?(?:(?P<half>[ap])\.?m\b\.?|uhr)? ?\(?(?P<zone>[a-z]{1,4})? ?"
    r"(?:(?P<sign>[+-])(?P<hours>\d{1,2}):?(?P<minutes>[0-5]\d)?(?: \(.*\)| [a-z]{3,4})?)?\)?"
    r" ?[\[(]?(?P<place>(?<![a-z])[a-z]+(?:/[\w+-]+)+|(?<=\[)\w+)?[\])]?$"
)
_YEAR_LAST = re.compile(r"( \d\d:\d\d:\d\d(?: \S+)?)( \d{4})$")
_DOTTED_CLOCK = re.compile(r"(^|\d{4},? )(\d{1,2})\.(\d\d)(?:\.(\d\d)(?<=.{9}))?$")
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)(?:[t ]?(\d\d):?(\d\d):?(\d\d)?(?![\d:])|$)")
_NUMERIC_DATE = re.compile(r"(\d{1,4})([-/. ]) ?(\d{1,2})\2 ?(\d{1,4})\.?")
_WEEKDAY = re.compile(
    r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |^(?:mo|di|mi|do|fr|sa|so)\.?,? "
)
_PADDING = re.compile(r"(?<=\d)(?:st|nd|rd|th|er)\b|\b(?:of|den?)\b")
_PLAIN_NUMBER = re.compile(r"\d+(?:[.,]\d+)?(?:e\+?\d\d?)?")


class Day(NamedTuple):
    """Days since 1970 under each order of day and month that gives a real date."""

    choices: tuple[tuple[DateOrder | None, int], ...]
    dotted: bool = False


class Stamp(NamedTuple):
    day: Day | None
    seconds: float | None  # since midnight
    offset_s: int | None = None  # from UTC
    zone: str = ""  # a name that is no fixed offset, such as europe/oslo


def parse(cell: Cell) -> Stamp | None:
    """A date, a time of day or both; None for anything else."""
    if isinstance(cell, float):
        return _from_number(cell)
    return _from_text(cell) if len(cell) <= _LONGEST_STAMP else None


@lru_cache(maxsize=65_536)
def _from_text(text: str) -> Stamp | None:
    text = " ".join(unicodedata.normalize("NFKC", text).lower().replace("\u2212", "-").split())
    if (compact := _COMPACT.match(text)) and int(compact[1]) in YEARS and len(text) != 10:
        year, month, day, hour, minute, second = compact.groups()
        time = f" {hour}:{minute}:{second or '00'}" if hour else ""
        text = f"{year}-{month}-{day}{time}{text[compact.end() :]}"
    text = _YEAR_LAST.sub(r"\2\1", text)
    if dotted := _DOTTED_CLOCK.search(text):
        text = text[: dotted.end(1)] + ":".join(filter(None, dotted.groups()[1:]))
    if _PLAIN_NUMBER.fullmatch(text):
        return _from_number(float(text.replace(",", ".")))
    clock = _CLOCK.search(text)
    before = text[: clock.start()] if clock else text
    before = re.sub(r"(?:(?<=\d)t|,? at |,? kl\.? |[ ,_]*)$", "", before)
    found = _day(before) if before else None
    if (before and found is None) or not text:
        return None
    try:
        return Stamp(found, _seconds(clock), *_zone(clock)) if clock else Stamp(found, None)
    except ValueError:
        return None


def _from_number(number: float) -> Stamp | None:
    """A spreadsheet's count of days, or Unix time in seconds or their thousandths."""
    if 0 <= number < 1:
        return Stamp(None, round(number * DAY_S))
    if 32_874 <= number < 109_575:
        day, seconds = divmod(round(number * DAY_S), DAY_S)
        return Stamp(Day(((None, day + _SPREADSHEET_EPOCH),)), seconds or None)
    if 19_900_101 <= number < 22_000_101 and number.is_integer():
        return _from_text(f"{number:.0f}") if _COMPACT.match(f"{number:.0f}") else None
    for per_second in (1, 1e3, 1e6, 1e9):
        if EARLIEST_S <= number / per_second < LATEST_S:
            days, rest = divmod(number / per_second, DAY_S)
            return Stamp(Day(((None, int(days)),)), rest, 0)
    return None


def _seconds(clock: re.Match[str]) -> float:
    hour, minute = int(clock["hour"]), int(clock["minute"] or 0)
    second = float((clock["second"] or "0").replace(",", "."))
    if clock["half"]:
        if hour > 12:
            raise ValueError
        hour = hour % 12 + 12 * (clock["half"] == "p")
    seconds = hour * 3600 + minute * 60 + second
    if minute > 59 or second >= 61 or seconds > DAY_S:
        raise ValueError
    return seconds


def _zone(clock: re.Match[str]) -> tuple[int | None, str]:
    """The offset from UTC, or else the name that stands in its place."""
    if clock["sign"]:
        if int(clock["hours"]) > 14:
            raise ValueError
        size = int(clock["hours"]) * 3600 + int(clock["minutes"] or 0) * 60
        return size if clock["sign"] == "+" else -size, ""
    if clock["zone"] in OFFSET_HOURS:
        return round(OFFSET_HOURS[clock["zone"]] * 3600), ""
    if clock["zone"] not in (None, "cst", "ist", "ast"):
        raise ValueError
    return None, clock["zone"] or clock["place"] or ""


@lru_cache(maxsize=8192)
def _day(text: str) -> Day | None:
    text = _WEEKDAY.sub("", text)
    numeric = _NUMERIC_DATE.fullmatch(text)
    readings = _numeric_readings(numeric) if numeric else _named_readings(text)
    choices = tuple(
        (order, day) for order, parts in readings if (day := _day_number(*parts)) is not None
    )
    return Day(choices, dotted=numeric is not None and numeric[2] == ".") if choices else None


_Readings = list[tuple[DateOrder | None, tuple[str, str, str]]]


def _numeric_readings(match: re.Match[str]) -> _Readings:
    first, mark, second, third = match.groups()
    if len(first) == 4:
        return [(None, (first, second, third))]
    readings: _Readings = [("dmy", (third, second, first)), ("mdy", (third, first, second))]
    if len(third) == 2 and mark == "-":
        readings.append(("ymd", (first, second, third)))
    return readings


def _named_readings(text: str) -> _Readings:
    parts = re.findall(r"\d+|[a-z]+", " ".join(words(_PADDING.sub("", text))))
    numbers = [part for part in parts if part.isdigit()]
    names = [part for part in parts if len(part) >= 3 and not part.isdigit()]
    if len(parts) != 3 or len(numbers) != 2 or not names:
        return []
    months = [
        str(month)
        for month, spellings in enumerate(_MONTH_NAMES, start=1)
        if any(spelling.startswith(names[0]) for spelling in spellings.split())
    ]
    day, year = reversed(numbers) if len(numbers[0]) == 4 else numbers
    return [(None, (year, months[0], day))] if len(months) == 1 else []


def _day_number(year: str, month: str, day: str) -> int | None:
    full_year = int(year) + 2000 * (len(year) == 2)
    if full_year not in YEARS or len(day) > 2:
        return None
    try:
        return date(full_year, int(month), int(day)).toordinal() - _UNIX_EPOCH
    except ValueError:
        return None

"""Units as headers and cells spell them, and their factors to kWh, kW, hours and per kWh."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from string import digits
from typing import Literal

Quantity = Literal["energy", "power", "price", "carbon", "duration"]

_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
_HOURS = {
    **dict.fromkeys(("h", "hr", "hrs", "hour", "hours", "std", "stunden", "heures", "timer"), 1.0),
    **dict.fromkeys(("min", "mins", "minute", "minutes", "minuten"), 1 / 60),
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds", "sek", "sekunden"), 1 / 3600),
}
_GRAMS = {"g": 1.0, "kg": 1e3, "t": 1e6, "lb": 453.59237, "lbs": 453.59237}
_HUNDREDTHS = {"c", "ct", "cts", "cent", "cents", "p", "pence", "ore", "rp", "rappen", "snt", "gr"}
_HUNDREDTHS |= {"eurct", "eurocent", "eurocents", "centimes", "centimos", "centesimi", "ceur"}
_HUNDREDTHS |= {"senti", "sentti", "grosz", "groszy"}
_CURRENCIES = {"eur", "euro", "euros", "gbp", "usd", "chf", "nok", "sek", "dkk", "kr", "pln", "czk"}
_CURRENCIES |= {"huf", "aud", "cad", "nzd", "ron", "bgn", "isk", "jpy", "zl", "currency"}
_ELECTRIC = re.compile(r"([kmg]?)w(h?)")
_GAP = r"[\s_·⋅*.\u2010-\u2013-]{0,2}"
_WATT = rf"(?:(?:(k)ilo|(m)ega|(g)iga|\b([kmg])){_GAP})?(?:vatios?|watts?)"
_HOUR = r"(?:hours?|hrs?|he?|stunden?|std|heures?|t?im(?:e|er|me|mar)|uur|uren|horas?|or[ae])"
_SCALES = {"thousand", "thousands", "tsd", "tausend", "milli", "micro", "kilo", "mega", "tera"}
_POWER_OF_TEN = r"(?:10+|1[.,' ]000|0[.,]0*1|000s?)"
_FACTOR = re.compile(
    rf"(?<![\w.-]){_POWER_OF_TEN} ?[x*]? ?[kmg]?w|(?:(?<![a-z])[x*]|wh? ?[/x*]) ?{_POWER_OF_TEN}\b"
)
_RARE_PREFIX = re.compile(r"(?<![A-Za-z])(?:da|[hdcuµμ])Wh?\b")
_NUMERATOR = re.compile(
    r"[(\[](?:[^)\]]*\s)??(\d[\d.,]*\s*)?([^\s/()\[\]]+)\s*/\s*[kKmMgG]?[wW][hH]"
)
_CURRENCY = re.compile(r"[^\W\d]{2,3}\.?|(?![kKmM])[A-Z]{0,2}[^\w\s]")
_DIVISORS = {*_HOURS, "interval", "period", "slot", "session", "half", "quarter", "day", "tag"}
_OTHER_UNITS = {"j", "kj", "mj", "gj", "joule", "joules", "ah", "amp", "amps", "ampere", "twh"}
_SPELLED_OUT = (
    (re.compile(rf"{_WATT}{_GAP}{_HOUR}(?![a-z])"), r" \1\2\3\4wh "),
    (re.compile(_WATT), r" \1\2\3\4w "),
    (re.compile(rf"(?:(k)ilo|(m)ega|(g)iga){_GAP}w(?=h?(?![a-z]))"), r" \1\2\3w"),
    (re.compile(rf"(?<![a-z])([kmg]?w) ?{_GAP}{_HOUR}(?![a-z])"), r"\1h"),
    (re.compile(r"(?<![a-z])([km])[\s_]+w(?=h?(?![a-z]))"), r" \1w"),
    (re.compile(r"(?<=\b[km]w)\s*[·⋅*.-]?\s*h\b"), "h"),
    (re.compile(r"co2(?:eq?)?"), " co2 "),
    (re.compile(r"/|(?<![a-z])(?:pro|je|par)(?![a-z])"), " per "),
    (re.compile(r"[€£$]"), " currency "),
    (re.compile(r"¢"), " cent "),
    (re.compile(r"ø"), "o"),
    (re.compile(r"ł"), "l"),
)
_WORD_STARTS = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})")
_CAMEL_UNIT = re.compile(r"(?:[kKmMG][Ww][Hh]|[kK][Ww]|[MG]W)(?![a-z])")

UNIT_WORDS = {*_HUNDREDTHS, *_CURRENCIES, *_GRAMS, "per", "co2"}
UNIT_WORDS |= {f"{prefix}w{hours}" for prefix in _PREFIXES for hours in ("", "h")}
DURATION_WORDS = frozenset(_HOURS)


@dataclass(frozen=True)
class Unit:
    quantity: Quantity
    factor: float
    name: str


@lru_cache(maxsize=4096)
def words(text: str) -> tuple[str, ...]:
    """Lower-case words without accents, however the text joins them."""
    text = _CAMEL_UNIT.sub(lambda unit: f" {unit[0].lower()} ", unicodedata.normalize("NFKD", text))
    text = "".join(letter for letter in text if not unicodedata.combining(letter))
    text = _WORD_STARTS.sub(" ", text).casefold()
    for pattern, replacement in _SPELLED_OUT:
        text = pattern.sub(replacement, text)
    return tuple(re.findall(r"[^\W_]+", text))


def unit_in(text: str, quantity: Quantity | None = None) -> Unit | None:
    """The unit that the text names. `quantity` says what is expected, where that matters."""
    found = words(text)
    if quantity == "duration":
        name = next((word for word in reversed(found) if word in _HOURS), None)
        return None if name is None else Unit("duration", _HOURS[name], name)
    electric = next(filter(None, map(_ELECTRIC.fullmatch, reversed(found))), None)
    if electric is None or _is_scaled(text, quantity) or _is_other_ratio(text):
        return None
    prefix, hours = electric.groups()
    factor, name = _PREFIXES[prefix], f"{prefix if prefix == 'k' else prefix.upper()}W{hours}"
    if not hours:
        return Unit("power", factor, name)
    mass = next((word for word in found if word in _GRAMS), None)
    if mass and (quantity == "carbon" or "co2" in found):
        return Unit("carbon", _GRAMS[mass] / factor, f"{mass}/{name}")
    if not _HUNDREDTHS.isdisjoint(found):
        return Unit("price", 0.01 / factor, f"hundredths per {name}")
    before_unit = found[: found.index(electric[0])]
    if quantity == "price" or before_unit[-1:] == ("per",) or not _CURRENCIES.isdisjoint(found):
        return Unit("price", 1 / factor, f"per {name}")
    return Unit("energy", factor, name)


def _is_scaled(text: str, quantity: Quantity | None) -> bool:
    """`100 Wh` or `kWh x 1000` may multiply or divide, and `mWh` may be milli or a slip."""
    milli = quantity in ("energy", "power") and re.search(r"(?<![A-Za-z])mWh?\b", text)
    factor = _FACTOR.search(text.lower().replace("\xd7", "x")) or _RARE_PREFIX.search(text)
    return bool(milli or factor) or not _SCALES.isdisjoint(words(text))


def _is_other_ratio(text: str) -> bool:
    """What stands over the unit must be money or a mass, and what stands under it a time."""
    found = [word for word in words(text) if not word.isdigit()]
    for unit, per, divisor in zip(found, found[1:], found[2:], strict=False):
        if _ELECTRIC.fullmatch(unit) and per == "per" and divisor.lstrip(digits) not in _DIVISORS:
            return True
    over = _NUMERATOR.search(text)
    is_known = over and (UNIT_WORDS.issuperset(words(over[2])) or _CURRENCY.fullmatch(over[2]))
    return bool(over and (over[1] or not is_known))


def hints_at_unit(text: str) -> bool:
    """Whether a header has a part of a unit, or one that is not known, so that none is assumed."""
    known = _HUNDREDTHS | _OTHER_UNITS | set(_GRAMS)
    return any(word in known or _ELECTRIC.fullmatch(word) for word in words(text))


def is_hundredths(text: str) -> bool:
    return text in ("GBp", "GBX") or not _HUNDREDTHS.isdisjoint(words(text))


def is_currency(text: str) -> bool:
    return bool(words(text)) and _CURRENCIES.issuperset(words(text))


def is_unit(text: str) -> bool:
    """Whether the text is a unit and nothing else."""
    return bool(words(text)) and (UNIT_WORDS | DURATION_WORDS).issuperset(words(text))

"""How sessions really ended, by driver and by site, and the margin that this suggests.

A margin covers nearly all of the recent endings. A driver's own count for most; the site's fill in
while those are few, the fleet's for the site's, and a stated allowance for the fleet's. So a margin
falls to zero wherever cars do as they say.

A clean record may be habit or luck. The sessions at that site which followed a punctual one of the
same driver tell which.
"""

from itertools import compress
from typing import NamedTuple

ALLOWANCE = 0.4
"""The share by which a car takes longer if it draws 88% of its offer, and tapers to a fifth of its
rating over the last fifth of its energy."""
_COVERED = 0.95


class _Level(NamedTuple):
    kept: int
    wider_weight: float
    """How many sessions all that is known at the wider levels counts for."""


_LEVELS = {
    "fleet": _Level(48, 1),
    "site": _Level(48, 4),
    "punctual": _Level(48, 3),
    "driver": _Level(24, 8),
}

_Weighted = list[tuple[float, float]]


class Ending(NamedTuple):
    early_ms: int
    """How long before its departure the car left."""
    slowness: float | None
    """The share by which charging took longer than the registration implied, if it was metered."""


class Margin(NamedTuple):
    early_ms: int
    slowness: float
    driver_sessions: int
    site_sessions: int


class Whose(NamedTuple):
    driver: int
    site: str | None
    guessed: bool
    """Departures that were only guessed are learnt apart from those that drivers stated."""

    def key(self, level: str) -> str:
        name = {"fleet": "", "driver": f"{self.driver:x}"}.get(level, self.site or "")
        return f"{'guessed/' * self.guessed}{level}:{name}"


class Habits:
    """Keeps at most `most` drivers and sites, and forgets the one that was seen longest ago."""

    def __init__(self, most: int, *, durable: bool) -> None:
        self._most = most
        self._durable = durable
        self.of: dict[str, list[Ending]] = {}
        self.unsaved: set[str] = set()
        self._margins: dict[tuple[Whose, int], Margin] = {}

    def learn(self, whose: Whose, ending: Ending) -> None:
        self._margins.clear()
        for level in self._levels(whose, record=slice(-1, None)):
            key = whose.key(level)
            self.of[key] = [*self.of.pop(key, [])[1 - _LEVELS[level].kept :], ending]
            self._touch(key)
        while len(self.of) > self._most:
            del self.of[oldest := next(iter(self.of))]
            self._touch(oldest)

    def restore(self, key: str, endings: list[Ending]) -> None:
        self.of[key] = endings

    def margin(self, whose: Whose, stay_ms: int) -> Margin:
        """With nothing to go by, a stated departure is believed and a guessed stay is halved."""
        if whose.driver and whose.key("driver") not in self.of:
            whose = whose._replace(driver=0)
        case = whose, whose.guessed * stay_ms // 2
        if whose.driver or whose.guessed:
            return self._margin(*case)
        if case not in self._margins:
            self._margins[case] = self._margin(*case)
        return self._margins[case]

    def _margin(self, whose: Whose, assumed_early_ms: int) -> Margin:
        early: _Weighted = [(assumed_early_ms, 1.0)]
        slowness: _Weighted = [(ALLOWANCE, 1.0)]
        sessions = {}
        for level in self._levels(whose, record=slice(None)):
            endings, weight = self.of.get(whose.key(level), []), _LEVELS[level].wider_weight
            metered = [ending.slowness for ending in endings if ending.slowness is not None]
            early = _narrowed(early, weight, [ending.early_ms for ending in endings])
            slowness = _narrowed(slowness, weight, metered)
            sessions[level] = len(endings)
        others = sessions.get("site") or sessions["fleet"]
        return Margin(
            round(_covering(early)), _covering(slowness), sessions.get("driver", 0), others
        )

    def _levels(self, whose: Whose, record: slice) -> list[str]:
        """Widest first. A driver is punctual if this part of the record is clean."""
        own = self.of.get(whose.key("driver"), []) if whose.driver else []
        clean = bool(own) and not any(ending.early_ms for ending in own[record])
        applies = (True, whose.site is not None, clean, whose.driver != 0)
        return list(compress(_LEVELS, applies))

    def _touch(self, key: str) -> None:
        if self._durable:
            self.unsaved.add(key)


def _narrowed(wider: _Weighted, most: float, own: list[float]) -> _Weighted:
    if not own:
        return wider
    scale = min(most / sum(weight for _, weight in wider), 1.0)
    return [(value, weight * scale) for value, weight in wider] + [(value, 1.0) for value in own]


def _covering(values: _Weighted) -> float:
    beyond = (1 - _COVERED) * sum(weight for _, weight in values)
    for value, weight in sorted(values, reverse=True):
        if (beyond := beyond - weight) < 0:
            return value
    return 0.0

"""How sessions really ended, by driver and by site, and the margin that this suggests.

A margin covers nearly all of the recent endings. A driver's own count for most; the site's fill in
while those are few, the fleet's for the site's, and a stated allowance for the fleet's. So a margin
falls to zero wherever cars do as they say.
"""

from typing import NamedTuple

ALLOWANCE = 0.4
"""The share by which a car takes longer if it draws 88% of its offer, and tapers to a fifth of its
rating over the last fifth of its energy."""
_COVERED = 0.92
_KEPT = {"driver": 16, "site": 48, "fleet": 48}
_WIDER_WEIGHT = 2.0
"""How many sessions all that is known at the next wider level counts for."""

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

    def keys(self) -> list[str]:
        """Widest first."""
        names = ["fleet:"]
        names += [f"site:{self.site}"] if self.site is not None else []
        names += [f"driver:{self.driver:x}"] if self.driver else []
        return [f"guessed/{name}" for name in names] if self.guessed else names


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
        for key in whose.keys():  # noqa: SIM118
            kept = _KEPT[key.removeprefix("guessed/").partition(":")[0]]
            self.of[key] = [*self.of.pop(key, [])[1 - kept :], ending]
            self._touch(key)
        while len(self.of) > self._most:
            del self.of[oldest := next(iter(self.of))]
            self._touch(oldest)

    def restore(self, key: str, endings: list[Ending]) -> None:
        self.of[key] = endings

    def margin(self, whose: Whose, stay_ms: int) -> Margin:
        """With nothing to go by, a stated departure is believed and a guessed stay is halved."""
        if whose.driver and whose.keys()[-1] not in self.of:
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
        levels = [self.of.get(key, []) for key in whose.keys()]  # noqa: SIM118
        for endings in levels:
            early = _narrowed(early, [ending.early_ms for ending in endings])
            slowness = _narrowed(slowness, [e.slowness for e in endings if e.slowness is not None])
        own = len(levels.pop()) if whose.driver else 0
        return Margin(
            round(_covering(early)), _covering(slowness), own, len(levels[-1] or levels[0])
        )

    def _touch(self, key: str) -> None:
        if self._durable:
            self.unsaved.add(key)


def _narrowed(wider: _Weighted, own: list[float]) -> _Weighted:
    if not own:
        return wider
    scale = min(_WIDER_WEIGHT / sum(weight for _, weight in wider), 1.0)
    return [(value, weight * scale) for value, weight in wider] + [(value, 1.0) for value in own]


def _covering(values: _Weighted) -> float:
    beyond = (1 - _COVERED) * sum(weight for _, weight in values)
    for value, weight in sorted(values, reverse=True):
        if (beyond := beyond - weight) < 0:
            return value
    return 0.0

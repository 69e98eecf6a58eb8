"""One meter's figures, which may come in pieces: from several feeds, and at different times."""

from collections.abc import Iterable
from itertools import product

from gridflockd.control.base.inputs import Measurement
from gridflockd.control.base.phases import LINES

_POWER = 0
_LONGEST_CADENCE_MS = 300_000
_MISSED_READINGS = 3
_LEAST_PATIENCE_MS = 60_000


class Sources:
    """Keeps the latest power and currents of each part. Parts add up."""

    def __init__(self, parts: Iterable[str | None], timeout_ms: int | None) -> None:
        """There is no reading until all the given `parts` have had a power."""
        self._awaited = set(parts)
        self._timeout_ms = timeout_ms
        self._latest: list[dict[str | None, tuple[float, int]]] = [
            {} for _ in range(1 + len(LINES))
        ]
        self._cadence_ms: dict[tuple[int, str | None], int] = {}

    def take(self, part: str | None, measurement: Measurement, now: int) -> None:
        for quantity, value in enumerate((measurement.power_kw, *measurement.current_a)):
            if value is None:
                continue
            if (last := self._latest[quantity].get(part)) and now > last[1]:
                before = self._cadence_ms.get((quantity, part), 0)
                gap = min(now - last[1], _LONGEST_CADENCE_MS)
                self._cadence_ms[quantity, part] = max(gap, before * 3 // 4)
            self._latest[quantity][part] = value, now

    def continue_from(self, other: "Sources") -> None:
        if self._awaited == other._awaited:
            self._latest, self._cadence_ms = other._latest, other._cadence_ms

    def forget(self) -> None:
        for latest in self._latest:
            latest.clear()

    @property
    def cadence_ms(self) -> int:
        return max(self._cadence_ms.values(), default=0)

    @property
    def stale_ms(self) -> int:
        """When the reading stops counting, unless more comes."""
        if self._latest[_POWER] or self._awaited:
            return self._stale_ms(_POWER) if self._awaited <= self._latest[_POWER].keys() else 0
        heard = (quantity for quantity, latest in enumerate(self._latest) if latest)
        return min(map(self._stale_ms, heard), default=0)

    def reading(self, voltage_v: float, now: int) -> tuple[float, list[float | None]]:
        """The power, and each line's current where it is fresh. Exports are negative."""
        power, *currents = (
            sum(value for value, _ in latest.values()) if self._stale_ms(quantity) > now else None
            for quantity, latest in enumerate(self._latest)
        )
        if power is None:
            return sum(filter(None, currents)) * voltage_v / 1000, currents
        return power, _signed(currents, power * 1000 / voltage_v) if power < 0 else currents

    def _stale_ms(self, quantity: int) -> int:
        ends = (
            at + self._patience_ms(quantity, part)
            for part, (_, at) in self._latest[quantity].items()
        )
        return min(ends, default=0)

    def _patience_ms(self, quantity: int, part: str | None) -> int:
        if (cadence := self._cadence_ms.get((quantity, part))) is None:
            return self._timeout_ms or _LONGEST_CADENCE_MS + _LEAST_PATIENCE_MS
        return self._timeout_ms or max(_MISSED_READINGS * cadence, _LEAST_PATIENCE_MS)


def _signed(currents: list[float | None], sum_a: float) -> list[float | None]:
    """Most meters give currents without a direction. During an export, take the directions that
    explain the power best."""
    sizes = [current for current in currents if current is not None and current >= 0]
    if len(sizes) < len(currents):
        return currents
    ways = product(*((size, -size) for size in sizes))
    return list(min(ways, key=lambda way: abs(sum(way) - sum_a)))

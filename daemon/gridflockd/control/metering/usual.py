"""A site's usual demand, by the local hour of working days and of weekends."""

from datetime import datetime
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, Floats, Ints
from gridflockd.control.base.phases import LINES
from gridflockd.control.base.times import LATEST_S
from gridflockd.control.signals.intervals import Intervals

_HOURS = 24
_MEMORY = 20
"""In quarter hours: each new one outweighs the past as if that were five days."""
_DIGITS = 2


class Usual:
    """Each hour has two means, in kW: of what limits allowed for, and of the load itself."""

    def __init__(self, zone: ZoneInfo) -> None:
        self._zone = zone
        self._means: Floats = np.zeros((2 * _HOURS, 2))
        self._counts: Ints = np.zeros(2 * _HOURS, dtype=np.int64)
        self._skews_kw: Floats = np.zeros(len(LINES))

    def learn(self, moment: int, held_kw: float, load_kw: float, skews_kw: Floats) -> None:
        """Take in the means of the quarter hour around this moment."""
        self._skews_kw += (skews_kw - self._skews_kw) / min(self._counts.sum() + 1, _MEMORY)
        hour = _hours(self._zone, moment // HOUR_MS, 1)[0]
        self._counts[hour] = count = min(self._counts[hour] + 1, _MEMORY)
        self._means[hour] += (np.array([held_kw, load_kw]) - self._means[hour]) / count

    def ahead(
        self, now: int, hours: int, held_kw: float, load_kw: float
    ) -> tuple[Intervals, Intervals]:
        """Both means from now on. An hour that was never seen is like that of the other kind of
        day, or else like all hours, or else like now; but never a surplus. Nor does a limit count
        on one."""
        seen = self._counts > 0
        known = self._means[seen] if seen.any() else np.array([[held_kw, load_kw]])
        otherwise = np.maximum(known, 0).mean(axis=0)
        means = np.where(seen[:, None], self._means, np.roll(self._means, _HOURS, axis=0))
        means[~(seen | np.roll(seen, _HOURS))] = otherwise
        values = np.vstack([means[_hours(self._zone, now // HOUR_MS, hours)], otherwise])
        edges_s = np.append((now // HOUR_MS + np.arange(hours + 1)) * 3600.0, LATEST_S)
        held, load = np.round(values, _DIGITS).T
        return _merged(edges_s, np.maximum(held, 0)), _merged(edges_s, load)

    def skews_kw(self, now_kw: Floats) -> Floats:
        """What each line carries beyond a third, over the last few hours. None has less."""
        return np.maximum(self._skews_kw if self._counts.any() else now_kw, 0).round(_DIGITS)

    def stored(self) -> dict[str, Any]:
        return {
            "means": np.round(self._means, 3).tolist(),
            "counts": self._counts.tolist(),
            "skews": self._skews_kw.round(3).tolist(),
        }

    def restore(self, stored: dict[str, Any]) -> None:
        self._means = np.array(stored["means"], dtype=np.float64)
        self._counts = np.array(stored["counts"], dtype=np.int64)
        self._skews_kw = np.array(stored.get("skews", self._skews_kw), dtype=np.float64)


@lru_cache(maxsize=8)
def _hours(zone: ZoneInfo, first: int, count: int) -> Ints:
    """The place in the profile of each hour since 1970, from `first` on."""
    clocks = (datetime.fromtimestamp(hour * 3600, zone) for hour in range(first, first + count))
    return np.array([clock.hour + _HOURS * (clock.weekday() >= 5) for clock in clocks])


def _merged(edges_s: Floats, values: Floats) -> Intervals:
    steps = np.append(True, values[1:] != values[:-1])
    return Intervals(edges_s[:-1][steps], edges_s[1:][np.roll(steps, -1)], values[steps])

"""One meter: its readings, the other load that follows from them, and what it has learnt."""

import math
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, Floats, to_ms
from gridflockd.control.base.phases import LINES
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.signal_kinds import Role, Signal
from gridflockd.control.metering.draw import Draw
from gridflockd.control.metering.other_load import OtherLoad
from gridflockd.control.metering.sources import Sources
from gridflockd.control.metering.usual import Usual
from gridflockd.control.signals.demands import Live, Metered, line_skews
from gridflockd.control.signals.slots import QUARTER_MS, live_until_ms

_DAY_MS = 24 * HOUR_MS
_LEAST_DELAY_MS, _MOST_DELAY_MS = 5000, 60_000
"""A reading may be as old as the time between two, within these bounds."""


class Meter:
    """A main meter, or one of a node's own demand that leaves the devices out."""

    def __init__(self, settings: Settings, signal: Signal, feeds: list[str]) -> None:
        self._settings = settings
        self.signal = signal
        self.main = signal.kind.role is Role.METER
        self.fed = bool(feeds)
        powers = (name for name in feeds if settings.feeds[name].unit != "a")
        timeout_s = settings.connection(signal.site).meter_timeout_seconds
        timeout_s = timeout_s or settings.meter_timeout_seconds
        parts = {settings.signal_of(name).part for name in powers}
        self.sources = Sources(parts, to_ms(timeout_s) if timeout_s else None)
        self.loads: list[OtherLoad] = []
        """In all and, with currents, on each line. Empty while the meter is stale."""
        self.power_kw = 0.0
        self.current_a: list[float | None] = [None] * len(LINES)
        self._usual = Usual(ZoneInfo(settings.timezone))
        self._highest: dict[int, list[float]] = {}
        """For the last two days on which it was read."""
        self._counted_ms = 0
        self._unbooked_kwh: float | None = None
        self._quarter = np.zeros(3 + len(LINES))
        """The hours read in this quarter hour, and in those the kWh drawn and allowed for."""

    def read(self, now: int, totals: list[float], draws: list[Draw], limits: list[float]) -> bool:
        """Each list is in kW, as `loads`. Returns whether plans are affected."""
        self._count(now)
        before, self.power_kw = self._figures(), totals[0]
        self.loads = self.loads[: len(totals)] + [OtherLoad(now) for _ in totals[len(self.loads) :]]
        delay_ms = min(max(self.sources.cadence_ms, _LEAST_DELAY_MS), _MOST_DELAY_MS)
        for load, total, draw, limit in zip(self.loads, totals, draws, limits, strict=True):
            load.read(now, total, draw, limit, self._settings.reaction_ms + delay_ms)
        latest = _by_line([load.latest for load in self.loads])
        highest = self._highest.get(day := now // _DAY_MS, latest)
        self._highest[day] = list(map(max, highest, latest))
        if len(self._highest) > 2:
            del self._highest[next(iter(self._highest))]
        return self._figures() != before

    def lose(self, now: int) -> None:
        self._count(now)
        self.loads = []

    def close_quarter(self, now: int) -> None:
        self._count(now)
        sums, self._quarter = self._quarter, np.zeros_like(self._quarter)
        if sums[0] * HOUR_MS >= QUARTER_MS / 3:
            load_kw, held = sums[1] / sums[0], sums[2:] / sums[0]
            self._usual.learn(now - QUARTER_MS // 2, held[0], load_kw, line_skews(held))

    def take_kwh(self, now: int) -> float | None:
        """What has flowed in since the last call; None if it has not been read."""
        self._count(now)
        taken, self._unbooked_kwh = self._unbooked_kwh, None
        return taken

    def metered(self, now: int) -> Metered:
        highest: Floats | None = None
        if self._highest:
            highest = np.ceil(np.round(np.max(list(self._highest.values()), axis=0) * 10, 6)) / 10
        if not self.loads:
            return Metered(self.main, highest)
        held, typical = np.array(self._held()), self.loads[0].typical
        hours = math.ceil(self._settings.horizon_hours) + 1
        usual = self._usual.ahead(now, hours, held[0], typical)
        since = now // QUARTER_MS * QUARTER_MS - QUARTER_MS
        skews = self._usual.skews_kw(line_skews(held))
        live = Live(since, live_until_ms(now), held, typical, *usual, skews)
        return Metered(self.main, highest, live)

    def stored(self) -> dict[str, Any]:
        highest = [[day, *values] for day, values in self._highest.items()]
        return {"fed": self.fed, "highest": highest, "usual": self._usual.stored()}

    def restore(self, stored: dict[str, Any]) -> None:
        self._highest = {day: values for day, *values in stored["highest"]}
        self._usual.restore(stored["usual"])

    def continue_from(self, other: "Meter") -> None:
        """Go on reading where a meter of other settings has stopped."""
        self.sources.continue_from(other.sources)
        self.loads, self.power_kw, self.current_a = other.loads, other.power_kw, other.current_a
        self._counted_ms, self._unbooked_kwh = other._counted_ms, other._unbooked_kwh
        self._quarter, self._highest = other._quarter, other._highest

    def _held(self) -> list[float]:
        return _by_line([load.held for load in self.loads])

    def _figures(self) -> list[float]:
        return [load.held for load in self.loads] + [load.typical for load in self.loads[:1]]

    def _count(self, now: int) -> None:
        """A reading holds until the next."""
        hours, self._counted_ms = (now - self._counted_ms) / HOUR_MS, now
        if self.loads and hours > 0:
            self._unbooked_kwh = (self._unbooked_kwh or 0.0) + hours * self.power_kw
            self._quarter += hours * np.array([1, self.loads[0].latest, *self._held()])


def _by_line(figures: list[float]) -> list[float]:
    """Without currents, each line is taken to carry a third."""
    return figures if len(figures) > 1 else figures + [figures[0] / len(LINES)] * len(LINES)

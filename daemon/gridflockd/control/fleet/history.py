"""The last day's slots as they turned out."""

from collections import deque
from typing import NamedTuple

from gridflockd.control.base.curves import HOUR_MS, to_ms
from gridflockd.control.base.settings import Settings


class Totals(NamedTuple):
    """Running sums of the fleet's energy, by setpoints and by meters."""

    at_ms: int
    asked_kwh: float
    measured_kwh: float


class PastSlot(NamedTuple):
    start_ms: int
    end_ms: int
    demand_kw: float
    fleet_kw: float
    measured_kw: float | None
    price: float | None


class History:
    def __init__(self, settings: Settings) -> None:
        self._slot_ms = to_ms(settings.slot_s)
        self.slots: deque[PastSlot] = deque(maxlen=24 * HOUR_MS // self._slot_ms)
        self.opened: Totals | None = None

    def close(
        self, totals: Totals, demand_kw: float, price: float | None, *, metered: bool
    ) -> None:
        """End the slot that is open, and open the next."""
        opened, self.opened = self.opened, totals
        if opened is not None and 0 < totals.at_ms - opened.at_ms <= 2 * self._slot_ms:
            hours = (totals.at_ms - opened.at_ms) / HOUR_MS
            fleet_kw = max(totals.asked_kwh - opened.asked_kwh, 0) / hours
            measured_kw = max(totals.measured_kwh - opened.measured_kwh, 0) / hours
            measured = measured_kw if metered or measured_kw else None
            self.slots.append(
                PastSlot(opened.at_ms, totals.at_ms, demand_kw, fleet_kw, measured, price)
            )

    def previous_kw(self, now: int) -> float | None:
        """The total load of the slot before this one."""
        if not self.slots or not 0 <= now - self.slots[-1].end_ms <= self._slot_ms:
            return None
        return self.slots[-1].demand_kw + self.slots[-1].fleet_kw

"""The last day's slots as they turned out."""

import math
from bisect import insort
from typing import Any, NamedTuple

from gridflockd.control.base.curves import HOUR_MS, to_ms
from gridflockd.control.base.outputs import Record
from gridflockd.control.base.settings import Settings

_KEPT_MS = 24 * HOUR_MS


class Totals(NamedTuple):
    """Running sums of the fleet's energy, by setpoints and by meters."""

    at_ms: int
    asked_kwh: float
    measured_kwh: float


class Surroundings(NamedTuple):
    """The signals' means over a slot."""

    demand_kw: float
    price: float | None
    limit_kw: float | None
    target_kw: float | None


class PastSlot(NamedTuple):
    start_ms: int
    end_ms: int
    fleet_kw: float
    measured_kw: float | None
    demand_kw: float
    price: float | None
    limit_kw: float | None
    target_kw: float | None

    @property
    def deviation_kw(self) -> float | None:
        """How far the fleet was above its target: by its meters, or without any by setpoints."""
        drawn_kw = self.fleet_kw if self.measured_kw is None else self.measured_kw
        return None if self.target_kw is None else drawn_kw - self.target_kw


class History:
    def __init__(self, settings: Settings, *, durable: bool) -> None:
        self._durable = durable
        self._slot_ms = to_ms(settings.slot_s)
        self.slots: list[PastSlot] = []
        """In order, and none over another."""
        self.unsaved: set[int] = set()
        """The starts of the slots that have come or gone."""
        self.opened: Totals | None = None

    def close(self, totals: Totals, around: Surroundings, *, metered: bool, signed: bool) -> None:
        """End the slot that is open, and open the next. Only a `signed` fleet can feed."""
        opened, self.opened = self.opened, totals
        if opened is not None and 0 < totals.at_ms - opened.at_ms <= 2 * self._slot_ms:
            hours = (totals.at_ms - opened.at_ms) / HOUR_MS
            least_kwh = -math.inf if signed else 0
            fleet_kw = max(totals.asked_kwh - opened.asked_kwh, least_kwh) / hours
            measured_kw = max(totals.measured_kwh - opened.measured_kwh, least_kwh) / hours
            measured = measured_kw if metered or measured_kw else None
            self._add(PastSlot(opened.at_ms, totals.at_ms, fleet_kw, measured, *around))

    def _add(self, new: PastSlot) -> None:
        """After a step of the clock, what seems to lie ahead goes too."""
        kept = [old for old in self.slots if new.end_ms - _KEPT_MS < old.end_ms <= new.start_ms]
        if self._durable:
            self.unsaved |= {slot.start_ms for slot in {new, *self.slots}.difference(kept)}
        self.slots = [*kept, new]

    def take_records(self) -> list[Record]:
        if not self.unsaved:
            return []
        starts, self.unsaved = self.unsaved, set()
        found = {slot.start_ms: slot._asdict() for slot in self.slots if slot.start_ms in starts}
        return [Record("slot", str(start), found.get(start)) for start in starts]

    def restore(self, value: dict[str, Any]) -> None:
        insort(self.slots, PastSlot._make(map(value.get, PastSlot._fields)))

    def previous_kw(self, now: int) -> float | None:
        """The total load of the slot before this one."""
        if not self.slots or not 0 <= now - self.slots[-1].end_ms <= self._slot_ms:
            return None
        return self.slots[-1].demand_kw + self.slots[-1].fleet_kw

"""What each battery can do: when it is present, what it may hold, and its two ratings."""

from collections.abc import Sequence
from copy import copy

import numpy as np
from numpy.typing import ArrayLike

from gridflock._fleet import _common_size, read_only
from gridflock._inputs import checked, numbers, refuse
from gridflock._kernel import Floats

_MET_KWH = 1e-5


class Batteries:
    """Batteries that start with `stored_kwh` and should hold at least `target_kwh` at departure.

    What they hold stays between `min_kwh` and `max_kwh`, or is steered back there. Ratings and
    `wear_per_kwh`, a cost of discharging, are at the grid side, and `efficiency` counts each way.
    A battery that stays to the horizon's end has its target there, and each kWh that it then holds
    is worth `end_value_per_kwh`. `site`, `phases` and `priority` are as in `Devices`. One number in
    place of an array applies to every battery. The inputs are copied and never change.

    Under negative prices, the best direction of each slot is searched for only in the first
    `exact_h` hours of a stay. A caller that plans again by then saves most of the time.
    """

    def __init__(
        self,
        arrival_h: ArrayLike,
        departure_h: ArrayLike,
        stored_kwh: ArrayLike,
        min_kwh: ArrayLike,
        max_kwh: ArrayLike,
        target_kwh: ArrayLike,
        charge_kw: ArrayLike,
        discharge_kw: ArrayLike,
        efficiency: ArrayLike = 1.0,
        wear_per_kwh: ArrayLike = 0.0,
        site: ArrayLike | Sequence[str | None] | None = None,
        phases: ArrayLike | Sequence[str | None] | None = None,
        priority: ArrayLike = 0,
        end_value_per_kwh: ArrayLike = 0.0,
        exact_h: ArrayLike = np.inf,
    ) -> None:
        given = {
            "arrival_h": arrival_h,
            "departure_h": departure_h,
            "stored_kwh": stored_kwh,
            "min_kwh": min_kwh,
            "max_kwh": max_kwh,
            "target_kwh": target_kwh,
            "charge_kw": charge_kw,
            "discharge_kw": discharge_kw,
            "efficiency": efficiency,
            "wear_per_kwh": wear_per_kwh,
            "priority": priority,
            "end_value_per_kwh": end_value_per_kwh,
            "exact_h": exact_h,
        }
        columns = {name: numbers(name, values) for name, values in given.items()}
        self._site = None if site is None else np.array(site)
        self._phases = None if phases is None else np.array(phases)
        labels = [np.empty(each.shape) for each in (self._site, self._phases) if each is not None]
        size = _common_size(*columns.values(), *labels)

        def column(name: str, minimum: float | None = 0.0) -> Floats:
            endless = name in ("departure_h", "exact_h")
            return read_only(checked(name, columns[name], size, minimum, endless))

        self.arrival_h, self.departure_h = column("arrival_h", None), column("departure_h", None)
        self.stored_kwh, self.target_kwh = column("stored_kwh"), column("target_kwh")
        self.min_kwh, self.max_kwh = column("min_kwh"), column("max_kwh")
        self.charge_kw, self.discharge_kw = column("charge_kw"), column("discharge_kw")
        self.efficiency, self.wear_per_kwh = column("efficiency"), column("wear_per_kwh")
        self.priority = column("priority", None)
        self.end_value_per_kwh = column("end_value_per_kwh", None)
        self.exact_h = column("exact_h")
        early = self.departure_h < self.arrival_h
        refuse("departure_h", self.departure_h, early, "must not be before arrival_h")
        refuse("max_kwh", self.max_kwh, self.max_kwh < self.min_kwh, "must not be below min_kwh")
        impossible = (self.efficiency < 1e-6) | (self.efficiency > 1)
        refuse("efficiency", self.efficiency, impossible, "must be in (0, 1]")

    def __len__(self) -> int:
        return len(self.stored_kwh)

    def __repr__(self) -> str:
        return f"<{len(self)} Batteries holding {self.stored_kwh.sum():g} kWh>"

    def _with(self, **columns: Floats) -> "Batteries":
        """A copy with other values in these columns."""
        other = copy(self)
        vars(other).update(columns)
        return other

    def _end_value(self, horizon_h: float) -> Floats:
        """What a stored kWh is worth afterwards: nothing in a battery that leaves earlier."""
        return np.where(self.departure_h >= horizon_h - 1e-9, self.end_value_per_kwh, 0.0)

    def _shortfall(self, held_kwh: Floats) -> Floats:
        """What is missing from each target; exactly zero where it is met."""
        missing = self.target_kwh - held_kwh
        return np.where(missing > _MET_KWH + 1e-9 * self.target_kwh, missing, 0.0)


def given_batteries(batteries: object) -> Batteries:
    """A caller's argument, in which None stands for no batteries."""
    if batteries is None:
        return NO_BATTERIES
    if not isinstance(batteries, Batteries):
        raise TypeError(f"batteries must be a gridflock.Batteries, not {type(batteries).__name__}")
    return batteries


NO_BATTERIES = Batteries([], [], [], [], [], [], [], [])

"""A fleet in its surroundings: demand, prices and the limit, on a grid of slots."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from gridflock._core import cells, windows
from gridflock._core.flow import Costs, Rows
from gridflock._core.levels import Levels, level_rows
from gridflock._core.table import Table
from gridflock._core.windows import Devices
from gridflock._fleet import Fleet
from gridflock._inputs import checked, numbers, positive, vector
from gridflock._kernel import Bools, Floats, Ints

# The table takes 8 * slots**3 / 6 bytes, which is 180 MB here.
_MOST_TABLE_SLOTS = 512
_FEWEST_TABLE_DEVICES = 500


def table_pays(devices: int, slots: int) -> bool:
    """Whether cells are quicker to solve than the devices themselves."""
    return slots <= _MOST_TABLE_SLOTS and devices >= max(_FEWEST_TABLE_DEVICES, slots**2 / 8)


@dataclass(frozen=True, eq=False)
class Problem:
    """Checked inputs, and the fleet's set function f on them. Energies are kWh per slot."""

    fleet: Fleet
    demand_kw: Floats
    slot_hours: float
    price: Floats | None = None
    limit_kw: Floats | None = None

    @classmethod
    def parse(
        cls,
        fleet: Fleet,
        demand_kw: ArrayLike,
        slot_hours: float,
        price: ArrayLike | None = None,
        limit_kw: ArrayLike | None = None,
    ) -> Self:
        """Check a caller's arguments."""
        if not isinstance(fleet, Fleet):
            raise TypeError(f"fleet must be a gridflock.Fleet, not {type(fleet).__name__}")
        demand = numbers("demand_kw", demand_kw)
        if demand.ndim == 0 or len(demand) == 0:
            raise ValueError("demand_kw must have one value per slot, for at least one slot")
        slots = len(demand)
        if fleet._mask_slots not in (None, slots):
            raise ValueError(f"demand_kw has {slots} slots, but available has {fleet._mask_slots}")
        return cls(
            fleet,
            checked("demand_kw", demand),
            positive("slot_hours", slot_hours),
            None if price is None else vector("price", price, slots),
            None if limit_kw is None else vector("limit_kw", limit_kw, slots, 0, allow_inf=True),
        )

    @property
    def slots(self) -> int:
        return len(self.demand_kw)

    @cached_property
    def room_kwh(self) -> Floats:
        """(T,) what the limit leaves for the fleet."""
        if self.limit_kw is None:
            return np.full(self.slots, np.inf)
        return np.maximum(self.limit_kw - self.demand_kw, 0.0) * self.slot_hours

    @cached_property
    def devices(self) -> Devices:
        return self.fleet._devices(self.fleet._grid(self.slots, float(self.slot_hours)))

    @cached_property
    def deliverable_kwh(self) -> Floats:
        """(N,) each device's energy, cut to what its windows within the horizon can hold."""
        return windows.thresholds(self.devices, np.zeros(self.slots, np.int64))[0].wanted_kwh

    def capacity_kwh(self) -> Floats:
        """(N, T) the energy that each device can take in each slot."""
        rows, _ = self._whole_rows()
        dense = np.zeros((len(self.fleet), self.slots))
        dense[np.repeat(np.arange(len(dense)), rows.stop - rows.start), rows.slot] = rows.capacity
        return dense

    def greedy_kwh(self, order: Ints) -> Floats:
        """(T,) the load when every device fills the slots in `order`, a permutation of them all."""
        order = np.ascontiguousarray(order, np.int64)
        position = np.argsort(order)
        if not np.array_equal(order[position], np.arange(self.slots)):
            raise ValueError("order must list every slot once")
        if (table := self._table()) is not None:
            return cells.greedy_load(table, order)
        found, load = windows.thresholds(self.devices, position)
        return load + np.bincount(order[found.level], found.tied_kwh, self.slots)

    def absorbable_kwh(self, slots: Ints | Bools) -> float:
        """f(W): the most that the fleet can take in a set of slots."""
        outside = np.ones(self.slots, np.bool_)
        outside[slots] = False
        return float(self.greedy_kwh(np.argsort(outside))[~outside].sum())

    def optimum(self) -> Levels:
        """The optimal load and its levels."""
        price = np.zeros(self.slots) if self.price is None else self.price
        rank = np.unique(price, return_inverse=True)[1]
        costs = Costs(rank, self.demand_kw * self.slot_hours, self.room_kwh)
        if (table := self._table()) is not None:
            return cells.level_table(table, costs)
        return level_rows(*self._whole_rows(), costs)

    def _table(self) -> Table | None:
        """The aggregate table, unless the devices themselves are the better items."""
        if self.fleet._offsets is None and table_pays(len(self.fleet), self.slots):
            return self.fleet._table(self.fleet._grid(self.slots, float(self.slot_hours)))
        return None

    def _whole_rows(self) -> tuple[Rows, Floats]:
        """Each device's row over all its slots, and its energy: its ties if all were one level."""
        level = np.zeros(self.slots, np.int64)
        found, _ = windows.thresholds(self.devices, level)
        return windows.tied_rows(self.devices, level, found), found.wanted_kwh

"""From the optimal levels to each device's share: Lemma 1, and the ties that it leaves open."""

from dataclasses import dataclass

import numpy as np

from gridflock._core import tolerances, windows
from gridflock._core.flow import Costs, Rows, decompose, rebalance
from gridflock._core.levels import Levels
from gridflock._core.starts import gather_into_runs, spread_evenly
from gridflock._core.windows import Devices, Thresholds
from gridflock._kernel import Floats, Ints

_DEVICES_PER_FLOW = 400


@dataclass(frozen=True)
class Dispatch:
    """Every device's schedule: its threshold, and its energy in the slots at that level."""

    devices: Devices
    level: Ints
    threshold: Ints
    ties: Rows
    delivered_kwh: Floats

    def rows_kw(self, first: int, stop: int) -> Floats:
        """The mean power per slot of devices `first:stop`."""
        power_kw = np.zeros((stop - first, self.devices.slots))
        windows.write_power(self.devices, self.level, self.threshold, self.ties, first, power_kw)
        return power_kw

    def column_kw(self, slot: int) -> Floats:
        """The mean power of every device in one slot."""
        power_kw = np.empty(len(self.threshold))
        windows.write_column(self.devices, self.level, self.threshold, self.ties, slot, power_kw)
        return power_kw


def dispatch(devices: Devices, levels: Levels) -> Dispatch:
    """Share the optimal load among the devices."""
    found, load = windows.thresholds(devices, levels.level)
    ties = windows.tied_rows(devices, levels.level, found)
    delivered = found.wanted_kwh
    if levels.scarce:
        denied = _share_scarcity(ties, found, levels)
        delivered = delivered - denied
        found = found._replace(tied_kwh=found.tied_kwh - denied)
    spread_evenly(ties, found.tied_kwh, load)
    _settle_ties(ties, load - levels.load, float(levels.load.max()))
    return Dispatch(devices, levels.level, found.level, ties, delivered)


def _settle_ties(ties: Rows, excess: Floats, scale: float) -> None:
    """Give each device one run of whole slots, then repair the sum with as few as it takes."""
    tied = np.flatnonzero(ties.stop - ties.start > 1)
    gather_into_runs(ties, tied, excess)
    tolerance = tolerances.FLOW * scale
    # Every group is an even sample of the fleet, and small enough to stay in the processor's cache.
    groups = len(tied) // _DEVICES_PER_FLOW
    for group in range(groups):
        rebalance(ties, tied[group::groups], excess, tolerance)
        if np.abs(excess).max() <= tolerances.TIES * scale:
            return
    rebalance(ties, tied, excess, tolerance)


def _share_scarcity(ties: Rows, found: Thresholds, levels: Levels) -> Floats:
    """The energy that the limit denies each device, as even as their windows allow.

    This is the fleet problem transposed: each full slot is an item that hands its energy to the
    devices present in it, and what is levelled is the devices' unmet need.
    """
    top = len(levels.setter) - 1
    short = np.flatnonzero(found.level == top)
    entries = np.flatnonzero(levels.level[ties.slot] == top)
    owner = np.repeat(np.arange(len(short), dtype=np.uint32), found.tied_slots[short])
    by_slot = np.argsort(ties.slot[entries], kind="stable")
    counts = np.bincount(ties.slot[entries], minlength=len(levels.load))
    stop = np.cumsum(counts)
    slots = Rows(
        stop - counts, stop, owner[by_slot], ties.capacity[entries[by_slot]], np.empty(len(entries))
    )
    denied = np.zeros(len(found.level))
    if len(short):
        need = found.tied_kwh[short]
        granted = np.zeros(len(short))
        spread_evenly(slots, levels.load, granted)
        costs = Costs(np.zeros(len(short), np.int64), -need, np.full(len(short), np.inf))
        denied[short] = np.clip(need - decompose(slots, granted, costs).load, 0.0, need)
    return denied

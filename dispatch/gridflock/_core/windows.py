"""Kernels over devices: when each is present, and what Lemma 1 then says it does."""

from typing import NamedTuple

import numpy as np

from gridflock._core.flow import Rows
from gridflock._kernel import Floats, Ints, kernel, step, summing_kernel


class Devices(NamedTuple):
    """Device j is present in the sorted, disjoint windows `offsets[j]:offsets[j + 1]`."""

    offsets: Ints
    start: Floats
    end: Floats
    slot_length: float
    """A slot's length in the unit of `start` and `end`."""
    energy_kwh: Floats
    power_kw: Floats
    slot_hours: float
    slots: int


class Thresholds(NamedTuple):
    """Per device: its threshold level, the energy it takes there, and its slots at that level."""

    level: Ints
    tied_kwh: Floats
    tied_slots: Ints
    wanted_kwh: Floats
    """All that the device takes if no limit holds it back."""


def thresholds(devices: Devices, level: Ints) -> tuple[Thresholds, Floats]:
    """Each device's threshold, and the load of the slots below the thresholds."""
    count = len(devices.power_kw)
    found = Thresholds(
        np.empty(count, np.int64), np.empty(count), np.empty(count, np.int64), np.empty(count)
    )
    load = np.zeros(devices.slots)
    _find_thresholds(devices, level, found, load, np.empty(devices.slots))
    return found, load


def tied_rows(devices: Devices, level: Ints, found: Thresholds) -> Rows:
    """A row for each device over the slots at its threshold, with no energy in it yet."""
    stop = np.cumsum(found.tied_slots)
    entries = int(found.tied_slots.sum())
    rows = Rows(
        stop - found.tied_slots,
        stop,
        np.empty(entries, np.uint32),
        np.empty(entries),
        np.zeros(entries),
    )
    _list_ties(devices, level, found.level, rows, np.empty(devices.slots))
    return rows


@step
def _capacities(devices: Devices, device: int, capacity: Floats) -> tuple[int, int]:
    """Write the energy that a device can take per slot; return the range of slots written."""
    full = devices.power_kw[device] * devices.slot_hours
    first = stop = 0
    for window in range(devices.offsets[device], devices.offsets[device + 1]):
        start = max(devices.start[window] / devices.slot_length, 0.0)
        end = min(devices.end[window] / devices.slot_length, float(devices.slots))
        if start >= end:
            continue
        head, tail = int(start), int(np.ceil(end))
        if stop == 0:
            first = stop = head
        shared = capacity[head] if head < stop else 0.0
        for slot in range(np.uint64(stop), np.uint64(head)):
            capacity[slot] = 0.0
        for slot in range(np.uint64(head), np.uint64(tail)):
            capacity[slot] = full
        capacity[tail - 1] = full * (end - (tail - 1))
        capacity[head] = shared + full * (min(end, head + 1.0) - start)
        stop = tail
    return first, stop


@step
def _held(capacity: Floats, level: Ints, first: int, stop: int, highest: int) -> float:
    """The capacity of the slots up to level `highest`."""
    total = 0.0
    for slot in range(np.uint64(first), np.uint64(stop)):
        total += capacity[slot] * (level[slot] <= highest)
    return total


@summing_kernel
def _find_thresholds(
    devices: Devices, level: Ints, found: Thresholds, load: Floats, capacity: Floats
) -> None:
    """Bisect for the first level at which each device's capacity so far covers its energy."""
    for device in range(len(devices.power_kw)):
        first, stop = _capacities(devices, device, capacity)
        low, high, total = devices.slots, 0, 0.0
        for slot in range(np.uint64(first), np.uint64(stop)):
            low, high = min(low, level[slot]), max(high, level[slot])
            total += capacity[slot]
        wanted, below = min(devices.energy_kwh[device], total), 0.0
        if wanted <= 0:
            low = high = 0
        while low < high:
            middle = (low + high) // 2
            held = _held(capacity, level, first, stop, middle)
            covered = held >= wanted * (1 - 1e-14)
            high = middle if covered else high
            low = low if covered else middle + 1
            below = below if covered else held
        tied = 0
        for slot in range(np.uint64(first), np.uint64(stop)):
            load[slot] += capacity[slot] * (level[slot] < low)
            tied += (level[slot] == low) & (capacity[slot] > 0)
        found.level[device], found.tied_slots[device] = low, tied
        found.tied_kwh[device], found.wanted_kwh[device] = wanted - below, wanted


@kernel
def _list_ties(
    devices: Devices, level: Ints, threshold: Ints, rows: Rows, capacity: Floats
) -> None:
    for device in range(len(threshold)):
        first, stop = _capacities(devices, device, capacity)
        entry = np.uint64(rows.start[device])
        for slot in range(np.uint64(first), np.uint64(stop)):
            if level[slot] == threshold[device] and capacity[slot] > 0:
                rows.slot[entry], rows.capacity[entry] = slot, capacity[slot]
                entry += np.uint64(1)


@kernel
def write_power(
    devices: Devices, level: Ints, threshold: Ints, ties: Rows, skip: int, power_kw: Floats
) -> None:
    """Lemma 1 into zeroed rows, from device `skip` on: rated power below the threshold."""
    capacity = np.empty(devices.slots)
    per_hour = 1 / devices.slot_hours
    for row in range(len(power_kw)):
        device = skip + row
        first, stop = _capacities(devices, device, capacity)
        rated, own = devices.power_kw[device], threshold[device]
        for slot in range(np.uint64(first), np.uint64(stop)):
            power_kw[row, slot] = min(capacity[slot] * per_hour, rated) * (level[slot] < own)
        for entry in range(np.uint64(ties.start[device]), np.uint64(ties.stop[device])):
            power_kw[row, ties.slot[entry]] = min(ties.energy[entry] * per_hour, rated)


@kernel
def write_column(
    devices: Devices, level: Ints, threshold: Ints, ties: Rows, slot: int, power_kw: Floats
) -> None:
    """What `write_power` would put in one slot, for every device."""
    capacity = np.empty(devices.slots)
    per_hour = 1 / devices.slot_hours
    for device in range(len(power_kw)):
        energy = 0.0
        if level[slot] < threshold[device]:
            first, stop = _capacities(devices, device, capacity)
            energy = capacity[slot] if first <= slot < stop else 0.0
        elif level[slot] == threshold[device]:
            for entry in range(ties.start[device], ties.stop[device]):
                if ties.slot[entry] == slot:
                    energy = ties.energy[entry]
                    break
        power_kw[device] = min(energy * per_hour, devices.power_kw[device])

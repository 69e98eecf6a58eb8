"""The load that many schedules put on their limits, in a few compiled passes."""

import numpy as np

from gridflock._schedule.model.compiled import entry, inlined, part
from gridflockd.control.base.connections import Connections
from gridflockd.control.base.curves import TIME_BITS, Curve, Flags, Ints, Pieces

_DIGIT_BITS = 9
_LAST_KEY = np.iinfo(np.int64).max


def load_of(
    schedules: Pieces, connections: Connections, reaction_ms: int, among: Flags | None = None
) -> Curve:
    """On each constraint, or each of `among`, if every reduction is followed late.

    The schedules must be in order, and must end.
    """
    layers = np.array(connections.layers, dtype=np.int64)
    layers = layers.reshape(len(layers), 2, connections.devices)
    if among is not None:
        layers[:, 0] = np.where(among[layers[:, 0]], layers[:, 0], -1)
    events = np.empty((2, 2, 2 * len(schedules) * len(layers) + 2), dtype=np.int64)
    counts = np.empty(max(connections.tree.constraints, 1 << _DIGIT_BITS) + 1, dtype=np.int64)
    columns = (schedules.owner, schedules.start, schedules.end, schedules.power)
    side, size = _add_up(
        tuple(map(np.ascontiguousarray, columns)), layers, reaction_ms, events, counts
    )
    return Curve(*events[side, :, :size])


@entry
def _add_up(
    schedules: tuple[Ints, ...], layers: Ints, reaction_ms: int, events: Ints, counts: Ints
) -> tuple[int, int]:
    """`events` has two sides of keys and steps. Returns the side with the curve, and its size."""
    count, side = 0, 0
    for layer in range(len(layers)):
        count = _steps(schedules, layers[layer], reaction_ms, events[0], count)
    first, last = _LAST_KEY, 0
    for index in range(count):
        moment = events[0, 0, index] & ((1 << TIME_BITS) - 1)
        first, last = min(first, moment), max(last, moment)
    for shift in range(0, TIME_BITS, _DIGIT_BITS):
        if last - first >= 1 << shift:
            digits = counts[: (1 << _DIGIT_BITS) + 1]
            _deal(events[side], events[1 - side], count, first, shift, digits)
            side = 1 - side
    _deal(events[side], events[1 - side], count, 0, TIME_BITS, counts)
    return side, _sum(events[1 - side], events[side], count)


@part
def _steps(
    schedules: tuple[Ints, ...], layer: Ints, reaction_ms: int, events: Ints, count: int
) -> int:
    """A rise takes back the falls that have yet to happen, the latest first."""
    owners, starts, ends, powers = schedules
    keys, steps, own = events[0], events[1], count
    for piece in range(len(owners)):
        car, start, end = owners[piece], starts[piece], ends[piece]
        if layer[0, car] < 0:
            continue
        base, load = layer[0, car] << TIME_BITS, powers[piece] * layer[1, car]
        own = own if piece and owners[piece - 1] == car else count
        rise, earlier = load, count - 1
        while rise and earlier >= own and (steps[earlier] >= 0 or keys[earlier] >= base + start):
            back = min(rise, max(-steps[earlier], 0))
            rise, steps[earlier], earlier = rise - back, steps[earlier] + back, earlier - 1
        if count > own and not steps[count - 1]:
            count -= 1
        if rise:
            keys[count], steps[count] = base + start, rise
            count += 1
        keys[count], steps[count] = base + end + reaction_ms, -load
        count += 1
    return count


@part
def _deal(source: Ints, into: Ints, count: int, first: int, shift: int, counts: Ints) -> None:
    """One stable pass of a radix sort: by a digit of the time, or by the constraint."""
    for digit in range(len(counts)):
        counts[digit] = 0
    for index in range(np.uint64(count)):
        counts[_digit(source[0, index], first, shift) + np.uint64(1)] += 1
    for digit in range(1, len(counts)):
        counts[digit] += counts[digit - 1]
    for index in range(np.uint64(count)):
        own = _digit(source[0, index], first, shift)
        place = np.uint64(counts[own])
        into[0, place], into[1, place] = source[0, index], source[1, index]
        counts[own] += 1


@inlined
def _digit(key: int, first: int, shift: int) -> np.uint64:
    if shift == TIME_BITS:
        return np.uint64(key >> TIME_BITS)
    return np.uint64((key & ((1 << TIME_BITS) - 1)) - first >> shift & (1 << _DIGIT_BITS) - 1)


@part
def _sum(events: Ints, curve: Ints, count: int) -> int:
    size, value = 1, 0
    curve[0, 0], curve[1, 0] = -1, 0
    for index in range(count):
        value += events[1, index]
        is_last = index + 1 == count or events[0, index + 1] != events[0, index]
        if is_last and value != curve[1, size - 1]:
            curve[0, size], curve[1, size] = events[0, index], value
            size += 1
    curve[0, size], curve[1, size] = _LAST_KEY, 0
    return size + 1

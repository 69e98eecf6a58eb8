"""Which of one car's stretches to raise and which to lower."""

from typing import NamedTuple

import numpy as np

from gridflock._schedule.model.compiled import inlined, part
from gridflockd.control.base.curves import HOUR_MS, KW, Floats, Ints
from gridflockd.control.planning.steps.sorting import sort_into
from gridflockd.control.planning.steps.stretches import AFTER, BEFORE, END, MOST, POWER, START

KWH = float(KW * HOUR_MS)
"""In milliwatt-milliseconds."""
_TRIFLE = 1e-5 * KWH
_NEW_STEP = 0.005 * KWH
"""A change in the middle of a run or a pause counts as much as this energy at the dearest price."""
_SAME_PRICE = 1e-9
_WORTH_A_START_MS = 240_000


class Choice(NamedTuple):
    """By stretch. Energies are in milliwatt-milliseconds."""

    stretches: Ints
    price: Floats
    change: Ints
    """The start and end of its change, and by how much its power changes."""
    keys: Floats
    order: Ints


@part
def worth_moving(choice: Choice, lowest: float) -> tuple[float, float]:
    """The energy that is dearer than `lowest` and than free room, and the money that moving it
    saves."""
    stretches, price, order = choice.stretches, choice.keys, choice.order
    for index in range(len(stretches)):
        price[index] = choice.price[index]
    sort_into(order, price, len(stretches))
    cheap, dear, room, drawn, moved, saved = -1, len(stretches), 0.0, 0.0, 0.0, 0.0
    while cheap < dear:
        if room <= 0:
            cheap += 1
            room = _room(stretches, order[cheap]) if cheap < dear else 0.0
        elif drawn <= 0:
            dear -= 1
            drawn = _drawn(stretches, order[dear])
        elif price[dear] > max(price[cheap] + _SAME_PRICE, lowest):
            energy = min(room, drawn)
            room, drawn = room - energy, drawn - energy
            moved, saved = moved + energy, saved + energy * (price[dear] - price[cheap])
        else:
            break
    return moved, saved / KWH


@part
def choose_changes(
    choice: Choice, least: int, shortest: int, dearest: float, lack: float, moved: float
) -> float:
    """Raise the cheapest by the lack and what is to be moved, and lower the dearest by the rest.

    Returns the surplus that could not be taken off.
    """
    stretches, price, change, keys, order = choice
    count, rise, fall = len(stretches), max(lack, 0.0) + moved, -lack
    new_step = (dearest + _SAME_PRICE) * _NEW_STEP
    for index in range(count):
        _, _, power, _, before, after = _row(stretches, index)
        starts = power == 0 and before == 0 and after == 0
        keys[index], change[index, POWER] = price[index] + starts * new_step / max(rise, 1.0), 0
    sort_into(order, keys, count)
    for turn in range(count):
        if rise > _TRIFLE and _room(stretches, order[turn]):
            added = _raise(stretches, order[turn], rise, least, shortest, change)
            rise, fall = rise - added, fall + added
    for index in range(count):
        inside = stretches[index, BEFORE] > 0 and stretches[index, AFTER] > 0
        keys[index] = price[index] - inside * new_step / max(fall, 1.0)
    sort_into(order, keys, count)
    for turn in range(count - 1, -1, -1):
        if fall > _TRIFLE and stretches[order[turn], POWER] and not change[order[turn], POWER]:
            fall -= _lower(stretches, order[turn], fall, least, shortest, change)
    return fall


@part
def drop_scraps(stretches: Ints) -> None:
    """Room that is brief and joins no run is not worth a start."""
    first = 0
    for index in range(len(stretches)):
        if index + 1 < len(stretches) and stretches[index + 1, START] == stretches[index, END]:
            continue
        brief = stretches[index, END] - stretches[first, START] < _WORTH_A_START_MS
        brief &= stretches[first, BEFORE] == 0 and stretches[index, AFTER] == 0
        for each in range(first, index + 1):
            stretches[each, MOST] = stretches[each, POWER] if brief else stretches[each, MOST]
        first = index + 1


@part
def _raise(
    stretches: Ints, index: int, energy: float, least: int, shortest: int, change: Ints
) -> float:
    """By at least this energy if there is room, and next to a run. Returns by how much."""
    start, end, power, most, before, after = _row(stretches, index)
    length = max(int(np.ceil(energy / (most - power))), shortest)
    length = length if length <= end - start - shortest else end - start
    extra = min(max(int(np.ceil(energy / length)), least - power), most - power)
    start = end - length if after > before else start
    change[index, START], change[index, END], change[index, POWER] = start, start + length, extra
    return float(length) * extra


@part
def _lower(
    stretches: Ints, index: int, energy: float, least: int, shortest: int, change: Ints
) -> float:
    """By at most this energy, and from a run's end. Returns by how much."""
    start, end, power, _, before, after = _row(stretches, index)
    ends = after == 0 and not (index + 1 < len(stretches) and change[index + 1, POWER] > 0)
    opens = before == 0 and not (index and change[index - 1, POWER] > 0)
    length, less = int(energy / power), power
    if length >= end - start:
        length = end - start
    elif length > end - start - shortest or not (ends or opens or length >= shortest):
        longest = min(length, end - start - shortest)
        length, less = end - start, min(int(energy / (end - start)), power - least)
        if (ends or opens or longest >= shortest) and longest * power > length * less:
            length, less = longest, power
    start = start if opens and not ends else end - length
    less = max(less, 0) if length else 0
    change[index, START], change[index, END], change[index, POWER] = start, start + length, -less
    return float(length) * less


@inlined
def _row(stretches: Ints, index: int) -> tuple[int, int, int, int, int, int]:
    row = stretches[index]
    return row[START], row[END], row[POWER], row[MOST], row[BEFORE], row[AFTER]


@inlined
def _room(stretches: Ints, index: int) -> float:
    length = float(stretches[index, END] - stretches[index, START])
    return length * float(stretches[index, MOST] - stretches[index, POWER])


@inlined
def _drawn(stretches: Ints, index: int) -> float:
    return float(stretches[index, END] - stretches[index, START]) * float(stretches[index, POWER])

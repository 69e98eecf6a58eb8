"""Lemma 1 for devices with one window: rated power below a threshold, and nothing above it.

One pass finds each device's threshold among given levels, and tests whether its previous schedule
obeys the lemma. If so that schedule *stands*, and the device needs no arcs and no shaping.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.columns import Clock, Columns, add_to_slots, slot_at
from gridflock._schedule.model.compiled import entry, inlined
from gridflock._schedule.optimum.network import MET_KWH

_ROUNDING_H = 1e-9
_ROUNDING_SHARE = 1e-9


class Wishes(NamedTuple):
    """In the caller's rows."""

    windows: Columns
    minimum: Floats
    needed: Floats
    allowance: Floats
    """The energy that a schedule may have in the wrong place, and still stand."""


class Chain(NamedTuple):
    level: Ints
    """Of each slot, counted from the cheapest."""
    order: Ints
    """The slots by level."""


class Verdicts(NamedTuple):
    """For each device that was asked about."""

    threshold: Ints
    """-1 for a device that draws nothing."""
    energy: Floats
    """All that it needs, or all that its window holds."""
    stands: Bools


@entry
def apply_lemma(
    wishes: Wishes,
    rows: Ints,
    previous: Columns,
    clock: Clock,
    chain: Chain,
    found: Verdicts,
    loads: Floats,
) -> float:
    """Fill in `found`, and return the energy that the standing schedules have in the wrong place.

    `loads[0]` gains the optimal energy, with ties in the chain's order, and `loads[1]` that of the
    standing schedules.
    """
    optimal, standing, misplaced = loads[0], loads[1], 0.0
    for index, row in enumerate(rows):
        threshold, energy, below = _fill_in_order(wishes, row, clock, chain, optimal)
        found.threshold[index], found.energy[index], found.stands[index] = threshold, energy, False
        if len(previous.offsets) == 1 or not can_be_followed(wishes, previous, row):
            continue
        drawn, drawn_below, drawn_above = _sides(previous, row, clock, chain, threshold, standing)
        wrong = max(below - drawn_below, drawn_above)
        if wrong <= wishes.allowance[row] and is_enough(wishes, row, drawn, energy):
            found.stands[index] = True
            misplaced += wrong + abs(energy - drawn)
        else:
            for at in range(previous.offsets[row], previous.offsets[row + 1]):
                add_to_slots(
                    clock, previous.start[at], previous.end[at], -previous.power[at], standing
                )
    return misplaced


@inlined
def _fill_in_order(
    wishes: Wishes, row: int, clock: Clock, chain: Chain, load: Floats
) -> tuple[int, float, float]:
    """The device's threshold, its energy, and the part of that which lies below the threshold."""
    window = wishes.windows.offsets[row]
    arrival, departure = wishes.windows.start[window], wishes.windows.end[window]
    rated = wishes.windows.power[window]
    energy = min(wishes.needed[row], rated * (departure - arrival))
    threshold, below, placed, enough = -1, 0.0, 0.0, energy * (1 - 1e-13)
    for index in range(len(chain.order)):
        if placed >= enough:
            break
        slot = np.uint64(chain.order[index])
        hours = min(departure, clock.edges[slot + np.uint64(1)]) - max(arrival, clock.edges[slot])
        taken = min(rated * max(hours, 0.0), energy - placed)
        rises = (taken > 0) & (chain.level[slot] > threshold)
        threshold, below = chain.level[slot] if rises else threshold, placed if rises else below
        load[slot] += taken
        placed += taken
    return threshold, energy, below


@inlined
def can_be_followed(wishes: Wishes, previous: Columns, row: int) -> bool:
    """Whether the device's segments are in order, in its windows and in its range of power."""
    windows, free = wishes.windows, -np.inf
    window, stop = windows.offsets[row], windows.offsets[row + 1]
    for at in range(np.uint64(previous.offsets[row]), np.uint64(previous.offsets[row + 1])):
        start, end, power = previous.start[at], previous.end[at], previous.power[at]
        while window < stop and windows.end[window] + _ROUNDING_H / 2 < end:
            window += 1
        if window == stop or not max(free, windows.start[window] - _ROUNDING_H / 2) <= start < end:
            return False
        least = wishes.minimum[row] * (1 - _ROUNDING_SHARE / 2)
        if power <= 0 or not least <= power <= windows.power[window] * (1 + _ROUNDING_SHARE / 2):
            return False
        free = end
    return True


@inlined
def is_enough(wishes: Wishes, row: int, drawn: float, optimal: float) -> bool:
    """Whether a previous schedule's energy is the optimum's, but for rounding."""
    if drawn > wishes.needed[row] + MET_KWH / 200:
        return False
    return bool(abs(optimal - drawn) <= MET_KWH and (drawn > 0 or optimal <= 0))


@inlined
def _sides(
    previous: Columns, row: int, clock: Clock, chain: Chain, threshold: int, load: Floats
) -> tuple[float, float, float]:
    """The schedule's energy: in all, below the threshold and above it. It is added to `load`."""
    drawn, below, above = 0.0, 0.0, 0.0
    for at in range(np.uint64(previous.offsets[row]), np.uint64(previous.offsets[row + 1])):
        start, end, power = previous.start[at], previous.end[at], previous.power[at]
        drawn += power * (end - start)
        for slot in range(np.uint64(slot_at(clock, start)), np.uint64(len(load))):
            until = clock.edges[slot + np.uint64(1)]
            energy = power * max(min(end, until) - max(start, clock.edges[slot]), 0.0)
            load[slot] += energy
            below += energy * (chain.level[slot] < threshold)
            above += energy * (chain.level[slot] > threshold)
            if until >= end:
                break
    return drawn, below, above


@entry
def judge_schedules(
    wishes: Wishes, rows: Ints, previous: Columns, optimal: Floats, sound: Bools
) -> None:
    """Which of these devices could go on as before, and would get their `optimal` energy."""
    for index, row in enumerate(rows):
        drawn = 0.0
        for at in range(previous.offsets[row], previous.offsets[row + 1]):
            drawn += previous.power[at] * (previous.end[at] - previous.start[at])
        enough = is_enough(wishes, row, drawn, optimal[index])
        sound[index] = enough and can_be_followed(wishes, previous, row)

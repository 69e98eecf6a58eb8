"""Moves cars' energy into the cheapest room that is free, one car after another.

This is Lemma 1 for a shaped schedule: a car draws more below some price and less above it. It gives
a car what shaping has taken from it, and lets cars move into room that another has left. A car only
takes what is free for the reaction time longer, so every limit that held still holds.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

import gridflock
from gridflock._schedule.model.compiled import entry, part
from gridflockd.control.base.connections import Connections
from gridflockd.control.base.curves import (
    FOREVER,
    KW,
    Curve,
    Flags,
    Floats,
    Ints,
    Pieces,
)
from gridflockd.control.base.envelopes import beyond, overlapping, summed
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.steps.changes import (
    KWH,
    Choice,
    choose_changes,
    drop_scraps,
    worth_moving,
)
from gridflockd.control.planning.steps.contactor import SHORTEST_STEP_MS
from gridflockd.control.planning.steps.free_room import FreeRoom, spare_power, take
from gridflockd.control.planning.steps.stretches import (
    END,
    POWER,
    SLOT,
    START,
    Slots,
    Stay,
    find_prices,
    find_stretches,
)

_PATIENCE, _PATIENT_SHARE = 100, 0.03
"""Once so many cars of a circuit in a row, and this share of them, have had nothing to gain, the
rest are not tried."""
_CHANGES_PER_CAR = 24
"""On average. Cars for whose changes there is no space left stay as they are."""


class Cars(NamedTuple):
    """In the order of their turns. Pieces are in order too."""

    connections: Connections
    schedules: Pieces
    windows: Pieces
    """When a schedule may change."""
    least_milliwatt: Ints
    most_milliwatt: Ints


class Savings(NamedTuple):
    """Cars move until their circuit has saved what is `wanted`, if each saves at least `least`."""

    circuit: Ints
    wanted: Floats
    least: float
    lowest_price: Floats
    """A car does not give up energy that is cheaper, since it would leave a hole in the load."""


class Bids(NamedTuple):
    """By circuit: other cars would pay this `price` for so much in each slot, and in all."""

    price: Floats
    slot_kwh: Floats
    wanted_kwh: Floats


_NO_BIDS = Bids(np.zeros(0), np.zeros((0, 0)), np.zeros(0))


def refill(
    snapshot: Snapshot,
    cars: Cars,
    free: Curve,
    price: Floats,
    lack_kwh: Floats,
    savings: Savings | None = None,
    bids: Bids | None = None,
) -> tuple[Flags, Pieces]:
    """The cars whose schedules change, and their new ones. A surplus is a negative `lack_kwh`.
    What is still wanted afterwards is left in `savings` and `bids`.

    Nothing changes so soon that an earlier setpoint or a young step could be in the way. Raises
    PlanError if a car could not follow the result.
    """
    settings, edges, count = snapshot.settings, snapshot.conditions.edges_ms, len(lack_kwh)
    held_ms = round(max(settings.min_on_minutes, settings.min_off_minutes) * 60_000)
    slots = Slots(
        np.array(edges), np.array(price), settings.reaction_ms, max(SHORTEST_STEP_MS, held_ms)
    )
    windows = cars.windows.clip(snapshot.now + slots.shortest_ms + slots.reaction_ms)
    windows = windows[np.lexsort((windows.start, windows.owner))]
    room = FreeRoom.of(free, cars.connections, snapshot.now)
    lists = *_by_owner(cars.schedules, count), *_by_owner(windows, count)
    savings = savings or Savings(np.zeros(count, dtype=np.int64), np.zeros(1), 0.0, np.zeros(count))
    size = 2 * (room.most_steps + len(edges) + 2 * int(np.diff(lists[0]).max(initial=0)))
    choice = Choice(
        _ints(size, SLOT + 1), np.empty(size), _ints(size, 3), np.empty(size), _ints(size)
    )
    changes = _ints(size + _CHANGES_PER_CAR * count, 4)
    cars_each = np.bincount(savings.circuit, minlength=len(savings.wanted))
    patience = _PATIENCE + (_PATIENT_SHARE * cars_each).astype(np.int64)
    made = _take_turns(
        (*lists, cars.least_milliwatt, cars.most_milliwatt),
        room,
        slots,
        lack_kwh * KWH,
        savings,
        bids or _NO_BIDS,
        (choice, _ints(size), _ints(size), np.zeros_like(patience), patience),
        changes,
    )
    change = Pieces(*changes[:made].T)
    moved = change.counts(count) > 0
    new = summed(Pieces.join(cars.schedules[moved[cars.schedules.owner]], change))
    _check(cars, windows, change, new)
    return moved, new.of_owners(moved)


def _check(cars: Cars, windows: Pieces, change: Pieces, new: Pieces) -> None:
    allowed = replace(windows, power=cars.most_milliwatt[windows.owner])
    owner = (made := new[overlapping(new, change)]).owner
    wrong = (made.power < cars.least_milliwatt[owner]) | (made.power > cars.most_milliwatt[owner])
    if wrong.any() or len(beyond(change, allowed)):
        raise gridflock.PlanError("a refilled schedule is outside a car's powers or its stay")


def _ints(*shape: int) -> Ints:
    return np.empty(shape, dtype=np.int64)


def _by_owner(pieces: Pieces, owners: int) -> tuple[Ints, Ints]:
    offsets = np.append(0, pieces.counts(owners).cumsum())
    return offsets, np.column_stack([pieces.start, pieces.end, pieces.power])


@entry
def _take_turns(
    lists: tuple[Ints, Ints, Ints, Ints, Ints, Ints],
    room: FreeRoom,
    slots: Slots,
    lack: Floats,
    savings: Savings,
    bids: Bids,
    space: tuple[Choice, Ints, Ints, Ints, Ints],
    changes: Ints,
) -> int:
    """Writes rows of (car, start, end, change of power), and returns their count."""
    first_piece, pieces, first_window, windows, least, most = lists
    whole, spare_ms, spare, failures, patience = space
    count, dearest, wanted = 0, 0.0, savings.wanted
    for price in slots.price:
        dearest = max(dearest, abs(price))
    for car in range(len(lack)):
        own, circuit = windows[first_window[car] : first_window[car + 1]], savings.circuit[car]
        saving = wanted[circuit] > 0 and failures[circuit] < patience[circuit]
        if len(bids.price) and bids.wanted_kwh[circuit] <= 0:
            saving = False
        if not len(own) or not (saving or lack[car]):
            continue
        until = own[-1, END] + slots.reaction_ms
        spare_power(room, car, most[car], own[0, START], until, spare_ms, spare)
        schedule = pieces[first_piece[car] : first_piece[car + 1]]
        stay = Stay(schedule, own, least[car], most[car], spare_ms, spare)
        size = find_stretches(stay, slots, whole.stretches)
        choice = Choice(whole.stretches[:size], whole.price, whole.change, whole.keys, whole.order)
        find_prices(choice.stretches, slots, choice.price)
        if saving:
            drop_scraps(choice.stretches)
        if len(bids.price):
            _bid(choice, bids, circuit)
        moved, saved = worth_moving(choice, savings.lowest_price[car]) if saving else (0.0, 0.0)
        if saved < savings.least:
            moved, saved = 0.0, 0.0
        failures[circuit] = 0 if moved else failures[circuit] + 1
        if not (moved or lack[car]) or count + size > len(changes):
            continue
        surplus = choose_changes(choice, least[car], slots.shortest_ms, dearest, lack[car], moved)
        if moved and surplus > max(least[car], KW) * SHORTEST_STEP_MS:
            continue
        wanted[circuit] -= saved
        if len(bids.price):
            _sell(choice, bids, circuit)
        count += _make(room, car, choice.change[:size], slots.reaction_ms, changes[count:])
    return count


@part
def _bid(choice: Choice, bids: Bids, circuit: int) -> None:
    """What a car draws where others want to is as dear as their bid, until they have enough."""
    wanted_kwh = bids.wanted_kwh[circuit]
    for index in range(len(choice.stretches)):
        own = choice.stretches[index]
        own_kwh = (own[END] - own[START]) * (own[POWER] / KWH)
        if wanted_kwh > 0 and 0 < own_kwh < 1.5 * bids.slot_kwh[circuit, own[SLOT]]:
            choice.price[index] = max(choice.price[index], bids.price[circuit])
            wanted_kwh -= own_kwh


@part
def _sell(choice: Choice, bids: Bids, circuit: int) -> None:
    for index in range(len(choice.stretches)):
        change = choice.change[index]
        if change[POWER] < 0:
            left_kwh = (change[START] - change[END]) * (change[POWER] / KWH)
            bids.slot_kwh[circuit, choice.stretches[index, SLOT]] -= left_kwh
            bids.wanted_kwh[circuit] -= left_kwh


@part
def _make(room: FreeRoom, car: int, change: Ints, reaction_ms: int, changes: Ints) -> int:
    """Note the changes, and take the rises from the room, each for the reaction time longer."""
    count, last_end, last_extra = 0, FOREVER, 0
    for index in range(len(change)):
        start, end, extra = change[index, START], change[index, END], change[index, POWER]
        if extra:
            changes[count, 0], changes[count, 1] = car, start
            changes[count, 2], changes[count, 3] = end, extra
            count += 1
        if extra > 0:
            if start == last_end:
                take(room, car, max(extra - last_extra, 0), start, start + reaction_ms)
                start += reaction_ms
            take(room, car, extra, start, end + reaction_ms)
            last_end, last_extra = end, extra
    return count

"""The room that is free under each constraint, in a form from which a kernel can take car by car.

It never shows more than there is. Under a limit that very many share, it shows a little less.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from gridflock._schedule.model.compiled import inlined, part
from gridflockd.control.base.connections import Connections
from gridflockd.control.base.curves import FOREVER, Curve, Ints
from gridflockd.control.base.envelopes import coarsened
from gridflockd.control.planning.snapshot import Snapshot

_MOST_STEPS = 1000
"""A constraint with so many is not divided further, which bounds the time that a car takes."""
_NEW_STEPS_PER_CAR = 16
_PARTS_PER_SLOT = 3
_TRIFLE_MILLIWATT = 10_000


def manageable(free: Curve, snapshot: Snapshot) -> Curve:
    """Where it has very many steps, only the least room of each part of a slot."""
    if len(free) <= _MOST_STEPS // 2:
        return free
    edges = snapshot.conditions.edges_ms
    parts = np.linspace(edges[:-1], edges[1:], _PARTS_PER_SLOT, endpoint=False).astype(np.int64)
    cuts = np.concatenate([parts.ravel(), edges, edges + snapshot.settings.reaction_ms])
    return coarsened(free, cuts, _MOST_STEPS // 2)


class FreeRoom(NamedTuple):
    """One linked list of steps per constraint. Step 0, at FOREVER, ends them all."""

    lists: Ints
    coefficients: Ints
    """By car and layer: its list or -1, and what a milliwatt of the car takes from that."""
    first: Ints
    length: Ints
    """By list."""
    moment: Ints
    value: Ints
    following: Ints
    used: Ints
    """How many steps there are, as an array of one."""
    at: Ints
    """Space for a step of each layer."""

    @staticmethod
    def of(free: Curve, connections: Connections, now: int) -> FreeRoom:
        layers = np.array(connections.layers, dtype=np.int64)
        layers = layers.reshape(len(layers), 2, connections.devices)
        above, coefficients = layers[:, 0].T.copy(), layers[:, 1].T.copy()
        constraints = np.unique(above[above >= 0])
        bounds, moment, value = free.steps_of(constraints, now, FOREVER)
        following = np.arange(2, len(moment) + 2)
        following[bounds[1:] - 1] = 0
        spare = np.zeros(_NEW_STEPS_PER_CAR * above.size, dtype=np.int64)
        return FreeRoom(
            np.where(above >= 0, constraints.searchsorted(above), -1),
            coefficients,
            bounds[:-1] + 1,
            np.diff(bounds),
            np.concatenate([[FOREVER], moment, spare]),
            np.concatenate([[0], value, spare]),
            np.concatenate([[0], following, spare]),
            np.array([len(moment) + 1]),
            np.zeros(len(layers), dtype=np.int64),
        )

    @property
    def most_steps(self) -> int:
        """That the spare power of one car can have."""
        return len(self.at) * max(int(self.length.max(initial=0)), _MOST_STEPS) + 2


@part
def spare_power(
    room: FreeRoom, car: int, most: int, start: int, end: int, moments: Ints, powers: Ints
) -> None:
    """How much more a car could draw, up to `most`: the moments at which that steps, and the
    values. The last step is at FOREVER."""
    moment, value, following, at = room.moment, room.value, room.following, room.at
    for layer in range(len(at)):
        at[layer] = room.first[room.lists[car, layer]] if room.lists[car, layer] >= 0 else 0
    count, last = 0, -1
    while start < end:
        power, until = most, end
        for layer in range(len(at)):
            here = at[layer]
            if here:
                while moment[following[here]] <= start:
                    here = following[here]
                if value[here] < power * room.coefficients[car, layer]:
                    power = value[here] // room.coefficients[car, layer] if value[here] > 0 else 0
                at[layer], until = here, min(until, moment[following[here]])
        power = power if power >= min(_TRIFLE_MILLIWATT, most) else 0
        if power != last:
            moments[count], powers[count] = start, power
            count, last = count + 1, power
        start = until
    moments[count], powers[count] = FOREVER, 0


@part
def take(room: FreeRoom, car: int, power: int, start: int, end: int) -> None:
    """Where a step can no longer be divided, the power is taken from all of it."""
    moment, following = room.moment, room.following
    for layer in range(room.lists.shape[1]):
        own = room.lists[car, layer]
        if own < 0:
            continue
        here = room.first[own]
        while moment[following[here]] <= start:
            here = following[here]
        if _divide(room, own, here, start):
            here = following[here]
        while moment[here] < end:
            _divide(room, own, here, end)
            room.value[here] -= power * room.coefficients[car, layer]
            here = following[here]


@inlined
def _divide(room: FreeRoom, own: int, here: int, moment: int) -> bool:
    new, inside = room.used[0], room.moment[here] < moment < room.moment[room.following[here]]
    if not inside or new == len(room.moment) or room.length[own] >= _MOST_STEPS:
        return False
    room.moment[new], room.value[new] = moment, room.value[here]
    room.following[new], room.following[here] = room.following[here], new
    room.used[0], room.length[own] = new + 1, room.length[own] + 1
    return True

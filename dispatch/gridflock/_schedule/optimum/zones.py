"""The limits that can bind, and the room that they leave."""

from dataclasses import dataclass, replace
from functools import cached_property
from math import inf

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.segments import Segments
from gridflock._schedule.model.steps import Level, Steps, negated, summed
from gridflock._schedule.model.task import Task, Tree
from gridflock._schedule.optimum.network import NOISE_KW
from gridflock._schedule.optimum.tree import lowest_above, number_zones, ratings_below


@dataclass(frozen=True, eq=False)
class Zones:
    """Zone 0 is the unlimited world, and every other comes after its parent.

    Zone 0 and the crowded zones are *open*. A *circuit* is a zone directly below an open one,
    with all that is below it. Given the levels, circuits are independent of each other.
    """

    parent: Ints
    room: list[Level]
    """The power that the devices in and below the zone can draw together."""
    crowded: Bools
    """Holds so many devices that the fleet problem sees only its slot means."""
    limits_the_fleet: bool
    """Whether zone 1 is the fleet-wide limit."""
    rows: Ints
    """The devices that can draw something. The next three are in the caller's rows."""
    zone: Ints
    rated: Floats
    """Lowered to the limits that the device has to itself."""
    windows: Segments

    @cached_property
    def circuit(self) -> Ints:
        """The circuit of each zone, named by its top zone; 0 for an open zone."""
        return self._highest(~self.crowded)

    @cached_property
    def top(self) -> Ints:
        """The highest zone above each, short of zone 0."""
        return self._highest(np.ones(len(self.parent), np.bool_))

    def _highest(self, among: Bools) -> Ints:
        highest = np.arange(len(self.parent)) * among
        for zone in (self.parent > 0).nonzero()[0].tolist():
            highest[zone] = highest[self.parent[zone]] or highest[zone]
        return highest

    def at_and_above(self, zone: Ints) -> Ints:
        """These zones and their ancestors, in order and without zone 0."""
        used = np.zeros(len(self.parent), np.bool_)
        used[0] = True
        while len(zone := zone[~used[zone]]):
            used[zone] = True
            zone = self.parent[zone]
        return used.nonzero()[0][1:]

    def room_steps(self, chosen: Ints) -> tuple[Ints, Floats, Floats]:
        """The zone, the start and the value of every step of these zones' rooms."""
        counts: list[int] = []
        starts: list[float] = []
        values: list[float] = []
        for zone in chosen.tolist():
            room = self.room[zone]
            starts += room.start_h.tolist() if isinstance(room, Steps) else [0.0]
            values += room.value.tolist() if isinstance(room, Steps) else [room]
            counts.append(len(room.value) if isinstance(room, Steps) else 1)
        return chosen.repeat(counts), np.array(starts), np.array(values)


def rooms(tree: Tree) -> list[Level]:
    """Each site's limit less all other demand in and below it, and never less than nothing."""
    room = list(tree.limit)
    demands = {site: [demand] for site, demand in enumerate(tree.demand) if demand}
    for site in reversed(tree.downward if demands else ()):
        if site in demands:
            demand = summed(demands[site])
            demands.setdefault(tree.parent[site], []).append(demand)
            room[site] = inf if room[site] == inf else summed((room[site], negated(demand)))
    return [
        Steps(left.start_h, np.maximum(left.value, 0.0))
        if isinstance(left, Steps)
        else (left if left > 0 else 0.0)
        for left in room
    ]


def find_zones(task: Task) -> Zones:
    """A zone for each site whose devices could together draw more than its room."""
    offsets, count = task.windows.offsets, len(task.rated_kw)
    active = (task.needed_kwh > 0) & (offsets[1:] > offsets[:-1])
    room = rooms(task.tree)
    least = np.array([left.value.min() if isinstance(left, Steps) else left for left in room])
    world = Zones(
        parent=np.array([-1]),
        room=[inf],
        crowded=np.zeros(1, np.bool_),
        limits_the_fleet=False,
        rows=active.nonzero()[0],
        zone=np.zeros(count, np.int64),
        rated=task.rated_kw,
        windows=task.windows,
    )
    if least.min() == inf:
        return world
    tree = np.array(task.tree.downward), np.array(task.tree.parent)
    site, below = task.site % len(room), np.empty((4, len(room)))
    rated = task.rated_kw * active
    ratings_below(*tree, site, rated, task.minimum_kw, below)
    devices, total, largest, smallest_minimum = below
    # The fleet-wide limit stays a zone even for one device, since its shadow price is reported.
    alone = (devices == 1) & (total > least)
    alone[-1] = False
    if alone.any():
        alone &= np.array([not isinstance(left, Steps) for left in room])
        own_limit = np.where(alone, least, inf)
        lowest_above(*tree, own_limit)
        rated = np.minimum(rated, own_limit[site])
        rated = np.where(
            rated < task.minimum_kw - NOISE_KW, 0.0, np.maximum(rated, task.minimum_kw)
        )
        ratings_below(*tree, site, rated, task.minimum_kw, below)
        world = replace(world, windows=replace(task.windows, power_kw=rated[task.windows.device]))
    zone_of, binds = np.empty(len(room), np.int64), (total > least) & ~alone
    number_zones(*tree, binds, zone_of)
    sites = tree[0][binds[tree[0]]]
    kept = zip(
        sites.tolist(), smallest_minimum[sites].tolist(), largest[sites].tolist(), strict=True
    )
    return replace(
        world,
        parent=np.append(-1, np.append(zone_of, 0)[tree[1][sites]]),
        room=[inf, *(attainable(room[site], minimum, most) for site, minimum, most in kept)],
        crowded=np.zeros(len(sites) + 1, np.bool_),
        limits_the_fleet=bool(binds[-1]),
        rows=rated.nonzero()[0],
        zone=zone_of[site],
        rated=rated,
    )


def attainable(room: Level, minimum: float, rated: float) -> Level:
    """Only so many devices fit in at their minimum, and none draws more than `rated`."""
    if minimum == 0:
        return room
    if isinstance(room, Steps):
        fitting = np.floor(room.value / minimum + 1e-12)
        return Steps(room.start_h, np.minimum(room.value, fitting * rated))
    return min(room, (room / minimum + 1e-12) // 1 * rated)

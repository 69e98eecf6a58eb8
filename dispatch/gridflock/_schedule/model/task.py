"""A request for a schedule, validated and in arrays."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gridflock._fleet import Fleet
from gridflock._inputs import LARGEST, numbers, refuse, vector
from gridflock._kernel import Floats, Ints
from gridflock._schedule.model.columns import Clock, Columns
from gridflock._schedule.model.request import Devices, Horizon, Policy, Running, Series, Site
from gridflock._schedule.model.segments import Segments, segments_of
from gridflock._schedule.model.steps import Level, Steps, slot_means, summed
from gridflock._schedule.model.windows import SLIVER_H as SLIVER_H
from gridflock._schedule.model.windows import usable_windows


@dataclass(frozen=True, eq=False)
class Tree:
    """The sites in the caller's order, then the whole fleet, which index -1 therefore names."""

    names: list[str]
    parent: list[int]
    """The whole fleet is the parent of every top site, and has the parent -1 itself."""
    downward: list[int]
    """Every site before its descendants, and these in one unbroken run."""
    limit: list[Level]
    demand: list[Level]


@dataclass(frozen=True, eq=False)
class Task:
    """Devices are in the caller's order. `windows` holds each one's rated power when present."""

    edges: Floats
    tree: Tree
    price: Floats | None
    export_price: Floats | None
    expected_kw: Floats
    windows: Segments
    stored_kwh: Floats
    rated_kw: Floats
    minimum_kw: Floats
    priority: Floats
    efficiency: Floats
    site: Ints
    policy: Policy
    previous: Segments | None
    running_kw: Floats
    since_h: Floats
    previous_kw: float | None
    peak_so_far_kw: float
    free_h: Floats | float = 0.0
    """The hour just before which each device draws `running_kw`."""
    target_kw: Floats | None = None
    """The fleet's mean power to follow; NaN in a slot that has no target."""
    target_levels: Floats | None = None
    """The levels of the fleet problem, if the target is its optimum."""

    @cached_property
    def hours(self) -> Floats:
        return self.edges[1:] - self.edges[:-1]

    @cached_property
    def needed_kwh(self) -> Floats:
        """The energy to draw."""
        return self.stored_kwh / self.efficiency

    @cached_property
    def other_kw(self) -> Floats:
        """The slot means of all load but the fleet's, forecast load included."""
        return (
            slot_means(summed([demand for demand in self.tree.demand if demand]), self.edges)
            + self.expected_kw
        )


def parse(
    fleet: Fleet,
    horizon: Horizon,
    sites: Mapping[str, Site],
    devices: Devices,
    policy: Policy,
    running: Running,
) -> Task:
    edges, size = _edges(horizon.edges_h), len(fleet)
    tree = _tree(sites, horizon, edges)
    minimum = vector("min_power_kw", devices.min_power_kw, size, minimum=0)
    refuse("min_power_kw", minimum, minimum > fleet.power_kw, "must not be above power_kw")
    efficiency = vector("efficiency", devices.efficiency, size)
    refuse("efficiency", efficiency, (efficiency < 1e-6) | (efficiency > 1), "must be in (0, 1]")
    price, export_price = _prices(horizon, edges)
    _check_policy(policy)
    previous = _previous(running.segments, size)
    if running.power_kw is not None:
        running_kw = vector("running.power_kw", running.power_kw, size, minimum=0)
    else:
        running_kw = np.zeros(size) if previous is None else previous.at(0.0)
    return Task(
        edges=edges,
        tree=tree,
        price=price,
        export_price=export_price,
        expected_kw=_means("expected_kw", horizon.expected_kw, edges),
        windows=_windows(fleet, edges),
        stored_kwh=fleet.energy_kwh,
        rated_kw=np.array(fleet.power_kw),
        minimum_kw=minimum,
        priority=vector("priority", devices.priority, size),
        efficiency=efficiency,
        site=_positions(devices.site, tree.names, size),
        policy=policy,
        previous=previous,
        running_kw=running_kw,
        since_h=vector("since_h", running.since_h, size, minimum=0, allow_inf=True),
        previous_kw=running.previous_kw,
        peak_so_far_kw=running.peak_so_far_kw,
    )


def with_target(task: Task, target_kw: Series | None) -> Task:
    """A slot has no target if any part of it has none."""
    if target_kw is None:
        return task
    given = numbers("target_kw", target_kw.value if isinstance(target_kw, Steps) else target_kw)
    size = len(given) if isinstance(target_kw, Steps) else len(task.hours)
    values = vector("target_kw", np.where(np.isnan(given), 0.0, given), size)
    values[np.broadcast_to(np.isnan(given), size)] = np.nan
    if isinstance(target_kw, Steps):
        values = Steps(target_kw.start_h, values).means(task.edges)
    return task if np.isnan(values).all() else replace(task, target_kw=values)


def _edges(edges_h: ArrayLike) -> Floats:
    edges = vector("edges_h", edges_h)
    if len(edges) < 2 or edges[0] != 0:
        raise ValueError("edges_h must start at 0 and hold at least the two edges of one slot")
    refuse("edges_h", edges, np.append(False, edges[1:] <= edges[:-1]), "must be above the last")
    return edges


def _level(name: str, series: Series | None, edges: Floats, is_limit: bool = False) -> Level:
    """The series over the horizon, with only the steps that change its value."""
    if series is None and is_limit:
        return inf
    if isinstance(series, int | float) and (abs(series) <= LARGEST or (is_limit and series == inf)):
        return float(series)
    if isinstance(series, Steps):
        first = series.start_h[1:].searchsorted(0.0, side="right")
        stop = series.start_h[1:].searchsorted(edges[-1]) + 1
        starts = np.append(0.0, series.start_h[first + 1 : stop])
        values = vector(name, series.value, allow_inf=is_limit)[first:stop]
    else:
        starts = edges[:-1]
        values = vector(name, np.nan if series is None else series, len(starts), None, is_limit)
    changes = values[1:] != values[:-1]
    if not changes.any():
        return float(values[0])
    kept = np.append(True, changes)
    return Steps(starts[kept], values[kept])


def _means(name: str, series: Series, edges: Floats) -> Floats:
    if isinstance(series, Steps):
        return slot_means(_level(name, series, edges), edges)
    return vector(name, series, len(edges) - 1)


def _prices(horizon: Horizon, edges: Floats) -> tuple[Floats | None, Floats | None]:
    if horizon.price is None:
        if horizon.export_price is not None:
            raise ValueError("export_price needs a price")
        return None, None
    price = _means("price", horizon.price, edges)
    if horizon.export_price is None:
        return price, price
    return price, np.minimum(price, _means("export_price", horizon.export_price, edges))


def _tree(sites: Mapping[str, Site], horizon: Horizon, edges: Floats) -> Tree:
    """Field by field and not site by site, since there may be a site for every device."""
    names, given, top = list(sites), list(sites.values()), len(sites)
    if not all(issubclass(kind, Site) for kind in set(map(type, given))):
        name = next(name for name in names if not isinstance(sites[name], Site))
        raise ValueError(f"site {name!r} must be a Site, not {sites[name]!r}")
    limit = _of_sites("limit_kw", names, [site.limit_kw for site in given], edges)
    demand = _of_sites("demand_kw", names, [site.demand_kw for site in given], edges)
    limit.append(_level("limit_kw", horizon.limit_kw, edges, is_limit=True))
    demand.append(_level("demand_kw", horizon.demand_kw, edges))
    above = [site.parent for site in given]
    if above.count(None) == top:
        return Tree(names, [top] * top + [-1], list(range(top, -1, -1)), limit, demand)
    position: dict[str | None, int] = dict(zip(names, range(top), strict=True))
    position[None] = top
    parent = [position.get(name, -1) for name in above]
    if -1 in parent:
        site = parent.index(-1)
        raise ValueError(f"site {names[site]!r} has the unknown parent {above[site]!r}")
    return Tree(names, [*parent, -1], _downward(names, parent), limit, demand)


def _of_sites(field: str, names: list[str], given: list[Any], edges: Floats) -> list[Level]:
    is_limit = field == "limit_kw"
    if set(map(type, given)) <= {int, float}:
        with suppress(ValueError):
            return list(vector(field, given, allow_inf=is_limit).tolist())
    levels = []
    for name, series in zip(names, given, strict=True):
        try:
            levels.append(_level(field, series, edges, is_limit))
        except ValueError as error:
            raise ValueError(f"site {name!r}: {error}") from None
    return levels


def _downward(names: list[str], parent: list[int]) -> list[int]:
    top = len(names)
    children: dict[int, list[int]] = {}
    for site, above in enumerate(parent):
        children.setdefault(above, []).append(site)
    downward, waiting = [], [top]
    while waiting:
        downward.append(waiting.pop())
        waiting += children.get(downward[-1], ())
    if len(downward) <= top:
        cycle = _cycle(parent, min(set(range(top)).difference(downward)))
        raise ValueError("sites form a cycle of parents: " + " -> ".join(names[s] for s in cycle))
    return downward


def _cycle(parent: list[int], site: int) -> list[int]:
    """The cycle that the parents of `site` run into, with its first site again at the end."""
    seen: dict[int, int] = {}
    while site not in seen:
        seen[site] = len(seen)
        site = parent[site]
    return [*list(seen)[seen[site] :], site]


def _positions(site: object, names: list[str], size: int) -> Ints:
    if site is None:
        return np.full(size, -1)
    given = np.asarray(site)
    if given.dtype.kind in "iuf":
        places = vector("site", given, size)
        unknown = (places < -1) | (places >= len(names)) | (places != np.floor(places))
        refuse("site", places, unknown, f"must be -1 or the position of one of {len(names)} sites")
        return places.astype(np.int64)
    position: dict[object, int] = {name: index for index, name in enumerate(names)}
    position[None] = -1
    wanted = given.ravel().tolist()
    found = np.array([position.get(name, -2) for name in wanted], dtype=np.int64)
    if (found == -2).any():
        index = int(found.argmin())
        raise ValueError(f"site[{index}] is the unknown site {wanted[index]!r}")
    return vector("site", found.reshape(given.shape), size).astype(np.int64)


def _check_policy(policy: Policy) -> None:
    if policy.tie_break not in ("flattest", "earliest"):
        raise ValueError(f"tie_break must be 'flattest' or 'earliest', not {policy.tie_break!r}")
    for name, hours in (("min_on_h", policy.min_on_h), ("min_off_h", policy.min_off_h)):
        if (number := numbers(name, hours)).ndim or not 0 <= number <= LARGEST:
            raise ValueError(f"{name} must be one finite number, zero or more, not {hours!r}")


def _previous(segments: Segments | None, size: int) -> Segments | None:
    if segments is None:
        return None
    if len(segments) != size:
        raise ValueError(f"running.segments has {len(segments)} rows for {size} devices")
    for name in ("start_h", "end_h", "power_kw"):
        column = getattr(segments, name)
        refuse(f"running.segments.{name}", column, ~np.isfinite(column), "must be a finite number")
    return segments


def _windows(fleet: Fleet, edges: Floats) -> Segments:
    if fleet._mask_slots is None:
        offsets, start, end = fleet._windows(1.0)
    elif fleet._mask_slots == len(edges) - 1:
        offsets, *slots = fleet._windows(1.0)
        start, end = (edges[slot.astype(np.int64)] for slot in slots)
    else:
        raise ValueError(f"available has {fleet._mask_slots} slots, but edges_h {len(edges) - 1}")
    out = Columns.sized(len(fleet), len(start))
    usable_windows(Columns(offsets, start, end, start), fleet._power, Clock.of(edges), out)
    return segments_of(out)

"""Every limit of every site as one table: its kind, and the room that other demand leaves."""

from collections.abc import Iterator, Sequence
from math import inf

import numpy as np

from gridflock._schedule.model.segments import offsets_of
from gridflock._schedule.model.steps import Level, Steps, negated, summed
from gridflock._schedule.model.task import Tree
from gridflock._sites.terms.given import Terms, scaled
from gridflock._sites.terms.tables import Limits
from gridflock._sites.terms.wiring import EXPORT, IMBALANCE, LINE, LINE_EXPORT, PAIRS, POWER


def tabulate(tree: Tree, terms: Terms) -> Limits:
    sites, kinds, counts = [], [], []
    starts: list[float] = []
    rooms: list[float] = []
    for site, kind, room in _rooms(tree, terms):
        if isinstance(room, Steps):
            starts += [0.0, *room.start_h[1:].tolist()]
            rooms += room.value.tolist()
        elif room < inf:
            starts.append(0.0)
            rooms.append(room)
        else:
            continue
        sites.append(site)
        kinds.append(kind)
        counts.append(len(room.value) if isinstance(room, Steps) else 1)
    labels = np.array(sites, np.int64), np.array(kinds, np.int64), offsets_of(counts)
    return Limits(*labels, np.array(starts), np.array(rooms))


def own_line_demand(tree: Tree, terms: Terms) -> list[Sequence[Level]]:
    """For each line, each site's own other demand on it."""
    by_site = [
        terms.line_demand.get(site) or (scaled(demand, 1 / 3),) * 3
        for site, demand in enumerate(tree.demand)
    ]
    return list(zip(*by_site, strict=True))


def in_and_below(tree: Tree, own: Sequence[Level], wanted: set[int]) -> dict[int, Level]:
    """For the wanted sites, the sum of their own level and their descendants'."""
    terms: dict[int, list[Level]] = {}
    for site in tree.downward:
        if site in wanted or tree.parent[site] in terms:
            terms[site] = [own[site]]
    total: dict[int, Level] = {}
    for site in reversed(terms):
        total[site] = summed(terms[site]) if len(terms[site]) > 1 else own[site]
        if tree.parent[site] in terms:
            terms[tree.parent[site]].append(total[site])
    return total


def _rooms(tree: Tree, terms: Terms) -> Iterator[tuple[int, int, Level]]:
    feeds = len(terms.batteries) > 0
    limited = {site for site, limit in enumerate(tree.limit) if limit != inf}
    exporting = {site for site, limit in terms.export_limit.items() if feeds and limit != inf}
    demand = in_and_below(tree, tree.demand, limited | exporting)
    for site in limited:
        yield site, POWER, _plus(tree.limit[site], negated(demand[site]))
    for site in exporting:
        yield site, EXPORT, _plus(terms.export_limit[site], demand[site])
    if not (wired := terms.line_limit.keys() | terms.imbalance.keys()):
        return
    on_line = [in_and_below(tree, own, wired) for own in own_line_demand(tree, terms)]
    for site, limits in terms.line_limit.items():
        for line, limit in enumerate(limits):
            yield site, LINE + line, _plus(limit, negated(on_line[line][site]))
            if feeds:
                yield site, LINE_EXPORT + line, _plus(limit, on_line[line][site])
    for site, limits in terms.imbalance.items():
        for kind, (high, low) in enumerate(PAIRS, IMBALANCE):
            apart = _plus(on_line[low][site], negated(on_line[high][site]))
            yield site, kind, _plus(limits[high], apart)


def _plus(one: Level, other: Level) -> Level:
    if isinstance(one, Steps) or isinstance(other, Steps):
        return summed((one, other))
    return one + other

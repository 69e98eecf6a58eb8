"""The limits on single lines, in the scheduler's terms."""

from dataclasses import replace
from typing import Any

import numpy as np

import gridflock
from gridflockd.control.base.curves import HOUR_MS, KW, Flags, Floats, Ints, keys_of
from gridflockd.control.base.phases import (
    ALL_LINES,
    BETWEEN,
    LINES,
    PAIRS,
    UNNAMED,
    WHOLE,
    is_three_phase,
)
from gridflockd.control.base.sites import CURRENTS, IMBALANCES, SiteTree
from gridflockd.control.fleet.columns import Columns
from gridflockd.control.signals.signals import Conditions


def scheduled_phases(tree: SiteTree, table: Columns, rows: Ints) -> Ints | None:
    """The scheduler judges unnamed phases by the power that it is given, which may be less than
    the rating. So a device that is three-phase by its rating is named as such."""
    if not tree.has_lines:
        return None
    wiring, nodes = table.wiring[rows], table.node[rows]
    balanced = is_three_phase(table.rated_milliwatt[rows], tree.voltage_v[nodes])
    return np.where((wiring == UNNAMED) & balanced, ALL_LINES, wiring)


def with_lines(
    sites: dict[str, gridflock.Site],
    conditions: Conditions,
    relevant: Flags,
    devices: gridflock.Devices | None,
) -> dict[str, gridflock.Site]:
    """The sites with their voltages, and the `relevant` ones with the room on each line."""
    tree = conditions.tree
    if not tree.has_lines:
        return sites
    terms: list[dict[str, Any]] = [{"voltage_v": v} for v in _voltages(tree, devices).tolist()]
    bounded = tree.bounded.reshape(-1, tree.size) & relevant
    for node in bounded[CURRENTS.start].nonzero()[0].tolist():
        terms[node]["limit_a"] = [_amperes(conditions, node, [kind]) for kind in CURRENTS]
    leads = [
        [kind for kind, (high, _) in zip(IMBALANCES, PAIRS, strict=True) if high == line]
        for line in range(len(LINES))
    ]
    for node in bounded[IMBALANCES.start].nonzero()[0].tolist():
        terms[node]["imbalance_a"] = [_amperes(conditions, node, kinds) for kinds in leads]
    named = zip(tree.names, terms, strict=False)
    return sites | {name: replace(sites[name], **own) for name, own in named}


def _amperes(conditions: Conditions, node: int, kinds: list[int]) -> gridflock.Steps | float:
    """The least room among these kinds of constraint."""
    tree, room = conditions.tree, conditions.room
    start, end = int(conditions.edges_ms[0]), int(conditions.edges_ms[-1])
    constraints = [kind * tree.size + node for kind in kinds]
    moments, least = room.steps(constraints[0], start, end)
    for other in constraints[1:]:
        both = np.union1d(moments, room.steps(other, start, end)[0])
        least = least[moments.searchsorted(both, side="right") - 1]
        moments, least = both, np.minimum(least, room.at(keys_of(other, both)))
    amperes = least / (WHOLE * KW / 1000 * tree.supply_v[node])
    if len(moments) == 1:
        return float(amperes[0])
    return gridflock.Steps((moments - start) / HOUR_MS, amperes)


def _voltages(tree: SiteTree, devices: gridflock.Devices | None) -> Floats:
    """The scheduler takes the voltage between lines to be √3 times that to neutral. Where it is
    not, it gets one that understates no current of the site's devices."""
    by_lines = tree.between_v / np.sqrt(3)
    only_between = np.zeros(tree.size, dtype=bool)
    if devices is not None and isinstance(devices.phases, np.ndarray):
        to_neutral = np.asarray(devices.site)[devices.phases & BETWEEN == 0]
        only_between = ~np.isin(np.arange(tree.size), to_neutral)
    voltages: Floats = np.where(only_between, by_lines, np.minimum(by_lines, tree.voltage_v))
    return voltages.round(9)

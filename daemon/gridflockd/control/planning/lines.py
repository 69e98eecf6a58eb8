"""The limits on single lines, in the scheduler's terms."""

from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

import gridflock
from gridflockd.control.base.curves import HOUR_MS, KW, Curve, Flags, Floats, Ints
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


def line_terms(
    conditions: Conditions, nodes: Ints, relevant: Flags, devices: gridflock.Devices | None
) -> dict[int, dict[str, Any]]:
    """Fields of `gridflock.Site`: voltages, and for the `relevant` nodes the room on each line."""
    tree = conditions.tree
    if not tree.has_lines:
        return {}
    voltages = zip(nodes.tolist(), _voltages(tree, devices)[nodes].tolist(), strict=True)
    terms: dict[int, dict[str, Any]] = {node: {"voltage_v": volts} for node, volts in voltages}
    bounded = tree.bounded.reshape(-1, tree.size) & relevant
    leads = [
        [kind for kind, (high, _) in zip(IMBALANCES, PAIRS, strict=True) if high == line]
        for line in range(len(LINES))
    ]
    for field, lines in (("limit_a", [[kind] for kind in CURRENTS]), ("imbalance_a", leads)):
        if len(own := bounded[lines[0][0]].nonzero()[0]):
            amperes = (_amperes(conditions, own, kinds) for kinds in lines)
            for node, *rooms in zip(own.tolist(), *amperes, strict=True):
                terms[node][field] = rooms
    return terms


def series(bounds: Ints, start_h: Floats, value: Floats) -> list[gridflock.Steps | float]:
    """The steps between each two bounds, or a number where there is only one."""
    steps, firsts = gridflock.Steps, value[bounds[:-1]].tolist()
    return [
        first if stop - start == 1 else steps(start_h[start:stop], value[start:stop])
        for first, (start, stop) in zip(firsts, pairwise(bounds.tolist()), strict=True)
    ]


def _amperes(
    conditions: Conditions, nodes: Ints, kinds: list[int]
) -> list[gridflock.Steps | float]:
    """For each node, the least room among these kinds of constraint."""
    tree, room = conditions.tree, conditions.room
    start, end = int(conditions.edges_ms[0]), int(conditions.edges_ms[-1])
    pieces = room.pieces()
    kind, node = np.divmod(pieces.owner, tree.size)
    rooms = (Curve.of(pieces.owned_by(node)[kind == each]) for each in kinds)
    least = reduce(lambda one, other: one.combine(other, np.minimum), rooms)
    bounds, moments, left = least.steps_of(nodes, start, end)
    voltage_v = tree.supply_v[nodes].repeat(np.diff(bounds))
    return series(bounds, (moments - start) / HOUR_MS, left / (WHOLE * KW / 1000 * voltage_v))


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

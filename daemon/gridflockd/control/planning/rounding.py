"""From the scheduler's floats to whole milliseconds and milliwatts that still fit every limit."""

from __future__ import annotations

import numpy as np

import gridflock
from gridflockd.control.base.curves import (
    FOREVER,
    HOUR_MS,
    KW,
    MOST_OWNERS,
    Curve,
    Flags,
    Floats,
    Ints,
    Pieces,
    to_milliwatt,
)
from gridflockd.control.fleet import energy
from gridflockd.control.planning.request import Needs
from gridflockd.control.planning.steps.spacing import Circuits
from gridflockd.control.signals.signals import Conditions

_SAME_MS = 250
_SAME_MILLIWATT = 1000
_SAME_LOAD, _SAME_COST = 0.005, 0.0005
_NOISE_MS = 0.37
"""Added before rounding down. Unlike a half, it is no value that exact times ever fall on."""


def whole_ms(hours: Floats, now: int) -> Ints:
    return now + np.floor(hours * HOUR_MS + _NOISE_MS).astype(np.int64)


def whole_numbers(segments: gridflock.Segments, least: Ints, most: Ints, now: int) -> Pieces:
    """Starts and ends are rounded alike, so a hand-over between devices stays one. A run does not
    end in a step of under a second that carries next to nothing."""
    owner = np.asarray(segments.device, dtype=np.int64)
    start, end = whole_ms(segments.start_h, now), whole_ms(segments.end_h, now)
    power = to_milliwatt(segments.power_kw).clip(least[owner], most[owner])
    pieces = Pieces(owner, start, end, power)[(end > start) & (power > 0)]
    last = np.ones(len(pieces), dtype=bool)
    last[:-1] = (pieces.owner[1:] != pieces.owner[:-1]) | (pieces.start[1:] != pieces.end[:-1])
    length = pieces.end - pieces.start
    crumb = (length < 1000) & (length * (pieces.power / KW) < energy.NEGLIGIBLE_KWH / 2 * HOUR_MS)
    return pieces[~(last & crumb)]


def changed_schedules(old: Pieces, new: Pieces, forced: Flags) -> Flags:
    """Whose schedule differs by more than a watt or a quarter of a second."""
    changed: Flags = forced | (old.counts(len(forced)) != new.counts(len(forced)))
    old, new = old[~changed[old.owner]], new[~changed[new.owner]]
    moved = np.maximum(abs(old.start - new.start), abs(old.end - new.end)) > _SAME_MS
    changed[new.owner[moved | (abs(old.power - new.power) > _SAME_MILLIWATT)]] = True
    return changed


def is_as_good(old: Pieces, new: Pieces, needs: Needs, conditions: Conditions) -> bool:
    """Whether the old schedules give each device the same energy, and the fleet the same load but
    for the little that shaping moves, at the same cost. That is not enough where sites pay for
    themselves."""
    if conditions.bills is not None:
        return False
    devices = len(needs.power_milliwatt)
    if (abs(old.energy_kwh(devices) - new.energy_kwh(devices)) > energy.NEGLIGIBLE_KWH).any():
        return False
    before, after = old.mean_kw(conditions.edges_ms), new.mean_kw(conditions.edges_ms)
    hours = np.diff(conditions.edges_ms) / HOUR_MS
    moved_kwh, price = (before - after) * hours, conditions.objective
    if price is not None and moved_kwh @ price > _SAME_COST * (after * hours) @ abs(price):
        return False
    in_range = (old.power <= needs.power_milliwatt[old.owner]).all()
    return bool(in_range and abs(moved_kwh).sum() <= _SAME_LOAD * after @ hours)


def first_difference(old: Pieces, new: Pieces, changed: Flags, until: int) -> Ints:
    """When each changed schedule first departs from the old one, and `until` at the latest."""
    old, new = (
        each[changed[each.owner] & (each.start < until)].clip(0, until) for each in (old, new)
    )
    same_until = np.where(changed, until, FOREVER)
    # An owner's number must fit beside a time in one key, so the owners are taken in blocks.
    for first in range(0, len(changed), MOST_OWNERS):
        both = Pieces.join(new, -old)
        both = both[both.owner // MOST_OWNERS == first // MOST_OWNERS]
        differences = Curve.of(both.owned_by(both.owner - first)).pieces()
        np.minimum.at(same_until, differences.owner + first, differences.start)
    return same_until


def shaved(circuits: Circuits, least: Ints, plan: Pieces) -> Pieces:
    """The plan less what the scheduler's tolerance has put over a limit: a watt each at most."""
    connections = circuits.connections
    excess = circuits.excess(connections.spread(plan))
    if not len(excess):
        return plan
    worst = np.zeros(connections.tree.constraints + 1, dtype=np.int64)
    np.maximum.at(worst, excess.owner, excess.power)
    shave = np.zeros(len(least), dtype=np.int64)
    for above, coefficient in connections.layers:
        np.maximum(shave, -(-worst[above] // np.maximum(coefficient, 1)), out=shave)
    lower = plan.power - np.minimum(shave, _SAME_MILLIWATT)[plan.owner]
    return Pieces(plan.owner, plan.start, plan.end, np.maximum(lower, least[plan.owner].clip(1)))


def check_fit(circuits: Circuits, old: Pieces, new: Pieces, changed: Flags) -> None:
    """Raises PlanError unless every limit holds to the milliwatt, however late cars react.

    Old schedules that are nearly right stay, unless the difference would break a limit. Then they
    are marked in `changed`.
    """
    connections = circuits.connections
    while connections.layers:
        mixed = Pieces.join(new[changed[new.owner]], old[~changed[old.owner]])
        excess = circuits.excess(circuits.load(mixed))
        if not len(excess):
            return
        culprits = connections.under(excess.counts(connections.tree.constraints) > 0)
        if changed[culprits].all():
            where = connections.tree.describe(int(excess.owner[0]))
            raise gridflock.PlanError(f"the rounded schedules break the limit of {where}")
        changed |= culprits

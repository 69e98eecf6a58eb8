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
    Ints,
    Pieces,
    to_milliwatt,
)
from gridflockd.control.fleet import energy
from gridflockd.control.planning.request import Needs
from gridflockd.control.signals.signals import Conditions

_SAME_MS = 250
_SAME_MILLIWATT = 1000
_NOISE_MS = 0.37
"""Added before rounding down. Unlike a half, it is no value that exact times ever fall on."""


def whole_numbers(segments: gridflock.Segments, least: Ints, most: Ints, now: int) -> Pieces:
    """Starts and ends are rounded alike, so a hand-over between devices stays one. A run does not
    end in a step of under a second that carries next to nothing."""
    owner = np.asarray(segments.device, dtype=np.int64)
    start, end = (
        now + np.floor(hours * HOUR_MS + _NOISE_MS).astype(np.int64)
        for hours in (segments.start_h, segments.end_h)
    )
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
    """Whether the old schedules give each device the same energy and the fleet the same load."""
    devices = len(needs.power_milliwatt)
    if (abs(old.energy_kwh(devices) - new.energy_kwh(devices)) > energy.NEGLIGIBLE_KWH).any():
        return False
    before, after = old.mean_kw(conditions.edges_ms), new.mean_kw(conditions.edges_ms)
    in_range = (old.power <= needs.power_milliwatt[old.owner]).all()
    return bool(in_range and np.allclose(before, after, rtol=1e-6, atol=_SAME_MILLIWATT / KW))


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


def fit_exactly(
    conditions: Conditions, nodes: Ints, least: Ints, old: Pieces, new: Pieces, changed: Flags
) -> None:
    """Make the schedules fit the limits to the milliwatt, changing `new` and `changed` in place.

    Old schedules that are nearly right stay, unless the difference would break a limit. What is
    over after that is the scheduler's tolerance, and is shaved off.
    """
    tree, shaved = conditions.tree, False
    while tree.limit_levels:
        mixed = Pieces.join(new[changed[new.owner]], old[~changed[old.owner]])
        excess = Curve.of(tree.spread(mixed, nodes)).beyond(conditions.room).pieces()
        if not len(excess):
            return
        culprits = tree.below(excess.counts(tree.size) > 0)[nodes]
        if not changed[culprits].all():
            changed |= culprits
        elif not shaved and excess.power.max() <= _SAME_MILLIWATT:
            lower = np.maximum(new.power - excess.power.max(), np.maximum(least[new.owner], 1))
            new.power, shaved = np.where(culprits[new.owner], lower, new.power), True
        else:
            where = tree.describe(int(excess.owner[0]))
            raise gridflock.PlanError(f"the rounded schedules break the limit of {where}")

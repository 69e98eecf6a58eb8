"""One call of the scheduler: from rows of the table to their new, checked schedules."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

import gridflock
from gridflockd.control import energy
from gridflockd.control.curves import (
    FOREVER,
    HOUR_MS,
    KW,
    MOST_OWNERS,
    Curve,
    Flags,
    Floats,
    Ints,
    Pieces,
    to_mw,
)
from gridflockd.control.fallbacks import share_fallbacks
from gridflockd.control.forecast import Cohorts, look_ahead
from gridflockd.control.outbox import expiry_ms
from gridflockd.control.planning import plan_fleet
from gridflockd.control.scope import Leftover
from gridflockd.control.settings import Settings
from gridflockd.control.signals import Conditions
from gridflockd.control.table import PLANNED, Columns

_SAME_MS = 250
_SAME_MW = 1000
_NOISE_MS = 0.37
"""Added before rounding down. Unlike a half, it is no value that exact times ever fall on."""


@dataclass(frozen=True, slots=True)
class Snapshot:
    """Everything that a plan depends on, at one moment."""

    settings: Settings
    now: int
    table: Columns
    conditions: Conditions
    coming: Cohorts | None
    previous_kw: float | None
    peak_kw: float


@dataclass(frozen=True, slots=True)
class Summary:
    """A plan at the level of the fleet."""

    edges_ms: Ints
    fleet_kw: Floats
    expected_kw: Floats
    levels: Floats | None
    priced: bool
    method: str
    gap: float | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Draft:
    """New plans for `rows`. `pieces` has the schedules of the `changed` ones only."""

    rows: Ints
    changed: Flags
    pieces: Pieces
    same_until_ms: Ints
    """Until then, the new schedule is the old one."""
    shortfall_kwh: Floats
    crowded_out: Flags
    """Short by more than the device's own window and power explain."""
    threshold: Floats
    fallback_mw: Ints
    summary: Summary


def draw_up(snapshot: Snapshot, leftover: Leftover, method: str) -> Draft:
    """Raises whatever the scheduler raises, and PlanError if rounding has broken a limit."""
    settings, table, rows, now = snapshot.settings, snapshot.table, leftover.rows, snapshot.now
    conditions = replace(
        snapshot.conditions,
        room=leftover.room,
        demand_kw=snapshot.conditions.demand_kw + leftover.others_kw,
    )
    needs = _Needs.of(table, rows, now)
    expected_kw = np.zeros(len(conditions.demand_kw))
    if snapshot.coming is not None and method != "fallback":
        expected_kw, conditions = _expect(snapshot, snapshot.coming, conditions, needs)
    old = table.arena.load(table.target[rows]).clip(now)
    result = plan_fleet(
        settings,
        conditions,
        needs.fleet(now),
        devices=gridflock.Devices(
            site=np.where(table.node[rows] == conditions.tree.root, -1, table.node[rows]),
            min_power_kw=table.min_mw[rows] / KW,
            priority=np.where(needs.overdue, table.priority[rows].min() - 1, table.priority[rows]),
            efficiency=needs.stored_share,
        ),
        running=_running(snapshot, rows, old),
        expected_kw=expected_kw,
        method=method,
        occupied=conditions.tree.above(table.node[rows]),
    )
    new = _whole_numbers(result.segments, table.min_mw[rows], needs.power_mw, now)
    changed = _changes(old, new, table.stage[rows] != PLANNED)
    if (table.stage[rows] == PLANNED).all() and _is_as_good(old, new, needs, conditions):
        changed[:] = False
    _fit_exactly(conditions, table.node[rows], table.min_mw[rows], old, new, changed)
    shortfall = np.where(result.shortfall_kwh < energy.NEGLIGIBLE_KWH, 0, result.shortfall_kwh)
    return Draft(
        rows=rows,
        changed=changed,
        pieces=new[changed[new.owner]],
        same_until_ms=_first_difference(old, new, changed, expiry_ms(settings, now)),
        shortfall_kwh=np.where(needs.overdue, table.missed_kwh[rows], shortfall),
        crowded_out=shortfall > needs.unreachable_kwh() + energy.NEGLIGIBLE_KWH,
        threshold=result.thresholds,
        fallback_mw=_fallbacks(snapshot, leftover, needs),
        summary=Summary(
            conditions.edges_ms,
            result.aggregate_kw + leftover.others_kw,
            expected_kw,
            result.levels,
            conditions.objective is not None,
            result.method,
            float(result.gap) if method != "fallback" else None,
            result.notes,
        ),
    )


def stand_still(snapshot: Snapshot, leftover: Leftover) -> Draft:
    """The last resort, which needs no scheduler: these rows draw nothing."""
    rows, conditions = leftover.rows, snapshot.conditions
    nothing = np.zeros(len(rows), dtype=np.int64)
    return Draft(
        rows=rows,
        changed=nothing == 0,
        pieces=snapshot.table.arena.load(nothing),
        same_until_ms=nothing,
        shortfall_kwh=energy.remaining_kwh(snapshot.table, rows, snapshot.now),
        crowded_out=nothing > 0,
        threshold=np.full(len(rows), np.nan),
        fallback_mw=nothing,
        summary=Summary(
            conditions.edges_ms,
            leftover.others_kw,
            np.zeros(len(leftover.others_kw)),
            None,
            conditions.objective is not None,
            "hold" if len(rows) else snapshot.settings.method,
        ),
    )


@dataclass(frozen=True, slots=True)
class _Needs:
    energy_kwh: Floats
    stored_share: Floats
    """The energy stored for each kWh of setpoint."""
    power_mw: Ints
    windows: Pieces
    overdue: Flags

    @staticmethod
    def of(table: Columns, rows: Ints, now: int) -> _Needs:
        remaining, power = energy.remaining_kwh(table, rows, now), table.usable_mw(rows)
        stored_share = table.efficiency[rows] * table.uptake[rows]
        windows = energy.windows(table, rows).clip(now)
        overdue = table.missed_kwh[rows] > 0
        if overdue.any():
            late = overdue.nonzero()[0]
            length = np.ceil(remaining / stored_share / (power / KW) * HOUR_MS)[late].astype(int)
            end = np.minimum(now + length, table.closes_ms[rows[late]])
            extra = Pieces(late, np.full(len(late), now), end, late).clip(now)
            windows = Pieces.join(windows, extra)
        return _Needs(remaining, stored_share, power, windows, overdue)

    def fleet(self, now: int) -> gridflock.Fleet:
        start_h, end_h = (self.windows.start - now) / HOUR_MS, (self.windows.end - now) / HOUR_MS
        owner, power_kw = self.windows.owner, self.power_mw / KW
        if np.array_equal(owner, np.arange(len(power_kw))):
            return gridflock.Fleet(start_h, end_h, self.energy_kwh, power_kw)
        return gridflock.Fleet.from_windows(owner, start_h, end_h, self.energy_kwh, power_kw)

    def unreachable_kwh(self) -> Floats:
        possible = self.windows.hours(len(self.power_mw)) * self.power_mw / KW * self.stored_share
        return np.maximum(self.energy_kwh - possible, 0)


def _expect(
    snapshot: Snapshot, coming: Cohorts, conditions: Conditions, needs: _Needs
) -> tuple[Floats, Conditions]:
    """The load of the cars still to come, which is worked out on the regular grid of slots."""
    settings, rows = snapshot.settings, len(needs.energy_kwh)
    start_s = snapshot.now / 1000 // settings.slot_s * settings.slot_s
    slots = int(np.ceil(settings.horizon_hours * 3600 / settings.slot_s))
    edges_s = conditions.edges_s
    middles = start_s + (np.arange(slots) + 0.5) * settings.slot_s
    source = (edges_s.searchsorted(middles, side="right") - 1).clip(0, len(edges_s) - 2)
    arrival, departure = np.full(rows, np.inf), np.zeros(rows)
    np.minimum.at(arrival, needs.windows.owner, needs.windows.start / 1000)
    np.maximum.at(departure, needs.windows.owner, needs.windows.end / 1000)
    columns = (arrival, departure, needs.energy_kwh / needs.stored_share, needs.power_mw / KW)
    price = None if conditions.objective is None else conditions.objective[source]
    outlook = look_ahead(
        coming,
        Cohorts(*(column[departure > 0] for column in columns)),
        start_s=start_s,
        demand_kw=conditions.demand_kw[source],
        slot_hours=settings.slot_s / 3600,
        price=price,
        limit_kw=settings.limit_kw,
    )
    slot = np.minimum((edges_s[:-1] - start_s) // settings.slot_s, slots).astype(int)
    if conditions.objective is not None and price is not None and outlook.price is not None:
        premium = np.append(outlook.price - price, 0)[slot]
        conditions = replace(conditions, objective=conditions.objective + premium)
    return np.append(outlook.expected_kw, 0)[slot], conditions


def _running(snapshot: Snapshot, rows: Ints, old: Pieces) -> gridflock.Running:
    table, now = snapshot.table, snapshot.now
    switched = energy.last_switch_ms(table, rows, now)
    return gridflock.Running(
        segments=gridflock.Segments(
            np.concatenate([[0], old.counts(len(rows)).cumsum()]),
            (old.start - now) / HOUR_MS,
            (old.end - now) / HOUR_MS,
            old.power / KW,
        ),
        power_kw=energy.power_before(table, rows, now) / KW,
        since_h=np.where(switched > 0, np.maximum(now - switched, 0) / HOUR_MS, np.inf),
        previous_kw=snapshot.previous_kw,
        peak_so_far_kw=snapshot.peak_kw,
    )


def _whole_numbers(segments: gridflock.Segments, least: Ints, most: Ints, now: int) -> Pieces:
    """Starts and ends are rounded alike, so a hand-over between devices stays one. A run does not
    end in a step of under a second that carries next to nothing."""
    owner = np.asarray(segments.device, dtype=np.int64)
    start, end = (
        now + np.floor(hours * HOUR_MS + _NOISE_MS).astype(np.int64)
        for hours in (segments.start_h, segments.end_h)
    )
    power = to_mw(segments.power_kw).clip(least[owner], most[owner])
    pieces = Pieces(owner, start, end, power)[(end > start) & (power > 0)]
    last = np.ones(len(pieces), dtype=bool)
    last[:-1] = (pieces.owner[1:] != pieces.owner[:-1]) | (pieces.start[1:] != pieces.end[:-1])
    length = pieces.end - pieces.start
    crumb = (length < 1000) & (length * (pieces.power / KW) < energy.NEGLIGIBLE_KWH / 2 * HOUR_MS)
    return pieces[~(last & crumb)]


def _changes(old: Pieces, new: Pieces, forced: Flags) -> Flags:
    """Whose schedule differs by more than a watt or a quarter of a second."""
    changed: Flags = forced | (old.counts(len(forced)) != new.counts(len(forced)))
    old, new = old[~changed[old.owner]], new[~changed[new.owner]]
    moved = np.maximum(abs(old.start - new.start), abs(old.end - new.end)) > _SAME_MS
    changed[new.owner[moved | (abs(old.power - new.power) > _SAME_MW)]] = True
    return changed


def _is_as_good(old: Pieces, new: Pieces, needs: _Needs, conditions: Conditions) -> bool:
    """Whether the old schedules give each device the same energy and the fleet the same load."""
    devices = len(needs.power_mw)
    if (abs(old.energy_kwh(devices) - new.energy_kwh(devices)) > energy.NEGLIGIBLE_KWH).any():
        return False
    before, after = old.mean_kw(conditions.edges_ms), new.mean_kw(conditions.edges_ms)
    in_range = (old.power <= needs.power_mw[old.owner]).all()
    return bool(in_range and np.allclose(before, after, rtol=1e-6, atol=_SAME_MW / KW))


def _first_difference(old: Pieces, new: Pieces, changed: Flags, until: int) -> Ints:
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


def _fit_exactly(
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
        elif not shaved and excess.power.max() <= _SAME_MW:
            lower = np.maximum(new.power - excess.power.max(), np.maximum(least[new.owner], 1))
            new.power, shaved = np.where(culprits[new.owner], lower, new.power), True
        else:
            where = tree.describe(int(excess.owner[0]))
            raise gridflock.PlanError(f"the rounded schedules break the limit of {where}")


def _fallbacks(snapshot: Snapshot, leftover: Leftover, needs: _Needs) -> Ints:
    table, rows = snapshot.table, leftover.rows
    wanted = needs.power_mw * (needs.energy_kwh > 0) * (snapshot.settings.fallback == "share")
    if not snapshot.conditions.tree.limit_levels:
        return wanted
    order = np.lexsort((table.departure_ms[rows], -table.priority[rows]))
    shares = np.empty_like(wanted)
    shares[order] = share_fallbacks(
        snapshot.conditions.tree,
        table.node[rows[order]],
        wanted[order],
        table.min_mw[rows[order]],
        leftover.fallback_room,
    )
    return shares

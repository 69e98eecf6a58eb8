"""Which batteries follow their main meter between plans.

Where an export earns less than an import costs, the bill bends at zero. A battery that the plan
has put at that bend stays on it. One that works towards it stops there at the latest. A car
only ever discharges less than planned, so following never costs it its target.
"""

from dataclasses import replace

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, KW, Flags, Floats, Ints, Pieces, keys_of, to_ms
from gridflockd.control.base.fitting import unbroken
from gridflockd.control.fleet import charge
from gridflockd.control.planning.rounds import Rounds
from gridflockd.control.planning.storage.plans import Following
from gridflockd.control.planning.storage.terms import prices

_AT_ZERO_KW = 0.02


def following(rounds: Rounds, rows: Ints, signed: Pieces, load: Pieces) -> Following:
    """`signed` has the batteries' schedules, and `load` everybody's as they were optimised."""
    snapshot, conditions = rounds.snapshot, rounds.conditions
    table, tree, now = snapshot.table, conditions.tree, snapshot.now
    planned, until = signed.at(now, len(rows)), np.zeros(len(rows), dtype=np.int64)
    meter = tree.nearest(~np.isnan(conditions.mains_kw))[table.node[rows]]
    planned *= (meter >= 0) & np.isfinite(conditions.mains_kw[meter])
    stationary = charge.is_stationary(table, rows)
    planned *= stationary | (planned < 0)
    if conditions.target_kw is not None and not np.isnan(conditions.target_kw[0]):
        planned[:] = 0
    if not planned.any():
        return Following(planned, planned, until)
    price, export_price = (each[:, 0] for each in prices(conditions, table.node[rows]))
    grid_kw = _planned_grid_kw(rounds, rows, load)[meter]
    at_zero = abs(grid_kw) <= _AT_ZERO_KW + rounds.expected_kw[0]
    planned *= ~(export_price >= price) & (at_zero | (grid_kw * planned < 0))
    # Short of the bend, a battery that is not at full power is indifferent, unless a peak or a
    # limit is what it works for. It may as well go all the way.
    peaks = np.array([bool(each.peak_price) for each in snapshot.settings.connections])
    free = ~np.isnan(price) & ~tree.below(peaks)[table.node[rows]] & ~_pressed(rounds, rows, load)
    rating = np.where(planned > 0, table.rated_milliwatt[rows], table.discharge_milliwatt[rows])
    same_way = replace(signed, power=np.sign(signed.power) * np.sign(planned)[signed.owner])
    run = unbroken(same_way[same_way.power > 0], now, 0 * planned + 1)
    slot = to_ms(snapshot.settings.slot_s)
    until[run.owner] = np.minimum(run.end, (now // slot + 1) * slot)
    return Following(planned, np.where((at_zero | free) & stationary, rating, abs(planned)), until)


def _planned_grid_kw(rounds: Rounds, rows: Ints, load: Pieces) -> Floats:
    """What each main meter is to show in the first slot."""
    table, conditions = rounds.snapshot.table, rounds.conditions
    start, end = conditions.edges_ms[:2].tolist()
    power = charge.told_milliwatt(table).copy()
    power[rows] = load.clip(start, end).energy_kwh(len(rows)) * KW * HOUR_MS / (end - start)
    return np.asarray(conditions.mains_kw + conditions.tree.totals(table.node, power) / KW)


def _pressed(rounds: Rounds, rows: Ints, load: Pieces) -> Flags:
    """The devices under a limit that the present load would break without a discharge."""
    snapshot, tree = rounds.snapshot, rounds.conditions.tree
    connections = snapshot.table.connections(tree, rows)
    drawn = connections.totals(load.at(snapshot.now, len(rows)).clip(0))
    room = rounds.conditions.room.at(keys_of(np.arange(tree.constraints), snapshot.now))
    return connections.under(drawn > room)

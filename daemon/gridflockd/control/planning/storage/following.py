"""How far batteries follow their main meter between plans.

Where an export earns less than an import costs, the bill bends at zero. A battery that the plan
has put at that bend stays on it, and one that works towards it stops there at the latest. Whether
it also starts, or turns the other way, is what its thresholds say. A car only ever discharges less
than planned, so following never costs it its target.

A limit on export is a second bend. A stationary battery sells up to it, and stores what is beyond.
"""

import numpy as np

from gridflockd.control.base.curves import HOUR_MS, KW, Flags, Floats, Ints, Pieces, keys_of, to_ms
from gridflockd.control.base.envelopes import summed
from gridflockd.control.fleet import charge
from gridflockd.control.planning.rounds import Rounds
from gridflockd.control.planning.storage.earnings import prices
from gridflockd.control.planning.storage.joint import Joint
from gridflockd.control.planning.storage.plans import Following
from gridflockd.control.setpoints.exports import export_limits_kw

_AT_ZERO_KW = 0.02
_SAME_PRICE = 1e-6


def following(joint: Joint, rows: Ints, signed: Pieces) -> Following:
    """`signed` has the batteries' schedules as they can be followed."""
    snapshot, conditions = joint.rounds.snapshot, joint.rounds.conditions
    table, tree, now = snapshot.table, conditions.tree, snapshot.now
    planned, stationary = signed.at(now, len(rows)), charge.is_stationary(table, rows)
    meter = tree.nearest(~np.isnan(conditions.mains_kw))[table.node[rows]]
    metered = (meter >= 0) & np.isfinite(conditions.mains_kw[meter]) & (stationary | (planned < 0))
    metered &= conditions.target_kw is None or np.isnan(conditions.target_kw[0])
    if not metered.any():
        return Following(0 * rows, 0 * rows, 0 * rows)
    tariff = prices(snapshot.settings, conditions, table.node[rows])
    price, export_price = tariff[:, :, 0]
    grid_kw = _planned_grid_kw(joint.rounds, rows, joint.load)[meter]
    side = np.sign(grid_kw) * (abs(grid_kw) > _AT_ZERO_KW)
    bends = ~(export_price >= price) & (side * planned <= 0)

    # Short of the bend, a battery that is not at full power is indifferent, unless a peak or a
    # limit is what it works for. It may as well go all the way.
    peaks = np.array([bool(each.peak_price) for each in snapshot.settings.connections])
    free = ~np.isnan(price) & ~tree.below(peaks)[table.node[rows]] & ~_pressed(joint, rows)
    charge_below, discharge_above = joint.thresholds.T
    takes = free & (side >= 0) & (export_price <= charge_below + _SAME_PRICE)
    covers = free & (side <= 0) & (price >= discharge_above - _SAME_PRICE) & ~joint.leaning
    takes |= (planned > 0) & (free | (side == 0))
    covers |= (planned < 0) & (free | (side == 0))
    rated, discharge = table.rated_milliwatt[rows], table.discharge_milliwatt[rows]
    draw = np.where(takes & stationary, rated, planned.clip(0))
    feed = np.where(covers & stationary, discharge, (-planned).clip(0))

    spare_kw = grid_kw + export_limits_kw(snapshot.settings)[meter]
    at_limit = spare_kw <= _AT_ZERO_KW
    guards = stationary & np.isfinite(spare_kw) & (free | (planned == 0)) & ~joint.leaning
    guards &= (planned <= 0) | at_limit
    sale = np.where(at_limit, discharge, -planned) * (planned < 0)
    steered = metered & ((bends & (draw + feed > 0)) | guards)
    until = _until_ms(joint.rounds, signed, tariff) * steered
    return Following(np.where(bends, draw, -sale), np.where(bends, feed, sale), until)


def _until_ms(rounds: Rounds, signed: Pieces, tariff: Floats) -> Ints:
    """The end of the slot, unless the tariff or the battery's direction changes before."""
    now, edges = rounds.snapshot.now, rounds.conditions.edges_ms
    slot = to_ms(rounds.snapshot.settings.slot_s)
    repriced = (abs(np.diff(tariff)) > 0).any(axis=0)
    until = np.where(repriced, edges[1:-1], edges[-1]).min(axis=1, initial=(now // slot + 1) * slot)
    ways = summed(Pieces(signed.owner, signed.start, signed.end, np.sign(signed.power)))
    return np.asarray(np.minimum(until, ways.next_step(now, len(until))))


def _planned_grid_kw(rounds: Rounds, rows: Ints, load: Pieces) -> Floats:
    """What each main meter is to show in the first slot."""
    table, conditions = rounds.snapshot.table, rounds.conditions
    start, end = conditions.edges_ms[:2].tolist()
    power = charge.told_milliwatt(table).copy()
    power[rows] = load.clip(start, end).energy_kwh(len(rows)) * KW * HOUR_MS / (end - start)
    return np.asarray(conditions.mains_kw + conditions.tree.totals(table.node, power) / KW)


def _pressed(joint: Joint, rows: Ints) -> Flags:
    """The devices under a limit that the present load would break without a discharge."""
    snapshot, tree = joint.rounds.snapshot, joint.rounds.conditions.tree
    connections = snapshot.table.connections(tree, rows)
    drawn = connections.totals(joint.load.at(snapshot.now, len(rows)).clip(0))
    room = joint.room.at(keys_of(np.arange(tree.constraints), snapshot.now))
    return connections.under(drawn > room)

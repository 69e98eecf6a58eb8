"""What a device may be drawing from now on, whatever it has or has not yet followed."""

from gridflockd.control.base.curves import FOREVER, Curve, Ints, Pieces
from gridflockd.control.base.envelopes import higher, lingering, steady
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.columns import Columns


def reserved(
    table: Columns, rows: Ints, reaction_ms: int, now: int, until: int = FOREVER
) -> Pieces:
    """What must be kept free: the setpoint with each reduction followed late, what is left of
    earlier ones, and an overdraw. A silent device may have missed its last few setpoints."""
    missed = table.pieces.load(table.superseded[rows] * table.silent[rows])
    held = higher(energy.allowed(table, rows).clip(now - reaction_ms, until), missed)
    draw = higher(lingering(held, reaction_ms), fading(table, rows, now))
    return higher(draw, steady(table.overdraw_milliwatt[rows], now, FOREVER)).clip(now, until)


def fading(table: Columns, rows: Ints, now: int) -> Pieces:
    return table.pieces.load(table.fading[rows] * (table.fades_ms[rows] > now)).clip(now)


def beside_overdraws(table: Columns, tree: SiteTree, room: Curve, now: int) -> Curve:
    """The room to plan in. A device that overdraws is planned on top of that draw, so that one
    with a constant load of its own still gets its turn."""
    rows = table.overdraw_milliwatt.nonzero()[0]
    if not len(rows := rows[~table.frozen(tree, rows)]):
        return room
    draw = steady(table.overdraw_milliwatt[rows], now, FOREVER)
    return room.beyond(Curve.of(table.connections(tree, rows).spread(draw)))

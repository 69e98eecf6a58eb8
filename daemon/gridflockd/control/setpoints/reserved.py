"""What a device may be drawing from now on, whatever it has or has not yet followed."""

from gridflockd.control.base.curves import FOREVER, Ints, Pieces
from gridflockd.control.base.envelopes import higher, lingering
from gridflockd.control.fleet import energy
from gridflockd.control.fleet.columns import Columns


def reserved(
    table: Columns, rows: Ints, reaction_ms: int, now: int, until: int = FOREVER
) -> Pieces:
    """What must be kept free: the setpoint with each reduction followed late, and what is left of
    earlier ones. A silent device may have missed its last few setpoints altogether."""
    missed = table.pieces.load(table.superseded[rows] * table.silent[rows])
    held = higher(energy.allowed(table, rows).clip(now - reaction_ms, until), missed)
    return higher(lingering(held, reaction_ms), fading(table, rows, now)).clip(now, until)


def fading(table: Columns, rows: Ints, now: int) -> Pieces:
    return table.pieces.load(table.fading[rows] * (table.fades_ms[rows] > now)).clip(now)

"""Cuts schedules down to the room that there is, moment by moment."""

import numpy as np

from gridflockd.control.base.connections import Connections
from gridflockd.control.base.curves import (
    FOREVER,
    UNLIMITED,
    Curve,
    Ints,
    Pieces,
    keys_of,
    running_sums,
)
from gridflockd.control.base.envelopes import combined, lingering, summed


def fitted(
    connections: Connections,
    pieces: Pieces,
    room: Curve,
    least: Ints,
    order: Ints,
    reaction_ms: int,
) -> Pieces:
    """The pieces, lowered so that every constraint holds however late reductions are followed.

    Devices are served in `order`, and get nothing where they cannot get their `least`.
    """
    connections, least = connections[order], least[order]
    pieces = summed(pieces.owned_by(order.argsort()[pieces.owner]))
    for above, coefficient in connections.layers:
        draw = lingering(pieces[above[pieces.owner] >= 0], reaction_ms)
        if len(cuts := _ceilings(draw, above, coefficient, room)):
            # As distances from the top, so that an envelope of the highest is the lowest ceiling.
            start, end = cuts.start - reaction_ms, cuts.end - reaction_ms
            lack = lingering(Pieces(cuts.owner, start, end, UNLIMITED - cuts.power), reaction_ms)
            pieces = combined(pieces, lack, lambda own, lacks: np.minimum(own, UNLIMITED - lacks))
            pieces = pieces[pieces.power >= least[pieces.owner]]
    return summed(pieces.owned_by(order[pieces.owner]))


def unbroken(pieces: Pieces, now: int, level: Ints) -> Pieces:
    """What ordered pieces keep up from now on without a pause or a rise, and at most `level`."""
    pieces = pieces.clip(now)
    first = np.diff(pieces.owner, prepend=-1) > 0
    follows = pieces.start == np.where(first, now, np.roll(pieces.end, 1))
    power = np.minimum(pieces.power, level[pieces.owner]) * follows
    apart = first.cumsum() * (power.max(initial=0) + 1)
    power = np.minimum.accumulate(power - apart) + apart
    return summed(Pieces(pieces.owner, pieces.start, pieces.end, power))


def _ceilings(draw: Pieces, above: Ints, coefficient: Ints, room: Curve) -> Pieces:
    """Wherever a device cannot have all of its draw, what those before it leave."""
    constraint, load = above[draw.owner], draw.power * coefficient[draw.owner]
    total = Curve.of(Pieces(constraint, draw.start, draw.end, load), merge=False)
    keys = np.union1d(total.keys, room.keys)
    over = (total.at(keys) > room.at(keys)).nonzero()[0]
    first, stop = (keys[over].searchsorted(keys_of(constraint, t)) for t in (draw.start, draw.end))
    counts = stop - first
    piece = np.arange(len(draw)).repeat(counts)
    cell = over[np.arange(len(piece)) + (first - (counts.cumsum() - counts))[piece]]
    left = room.at(keys[cell]) - (running_sums(cell, load[piece]) - load[piece])
    owner = draw.owner[piece]
    ceiling = left.clip(0) // coefficient[owner]
    return Pieces(owner, keys[cell] & FOREVER, keys[cell + 1] & FOREVER, ceiling)[
        ceiling < draw.power[piece]
    ]

"""Dropping runs too short for a charger to follow. Drawing less can break no limit."""

import numpy as np

from gridflock._schedule.model.segments import Piece, Segments, offsets_of
from gridflock._schedule.model.task import Task

_BLIP_H = 30 / 3600
# A blip goes if it holds less than this, or less than this share of what its device lacks anyway.
_TRIFLE_KWH = 0.002
_TRIFLE_SHARE = 0.1
# It stays all the same if it is more than this share of the device's whole need.
_VITAL_SHARE = 0.01


def without_blips(task: Task, piece: Piece) -> Piece:
    """Only a minimum power makes them: as the last turn in a full circuit, or a last few Wh."""
    rows, segments = piece
    device, start, end = segments.device, segments.start_h, segments.end_h
    hours = end - start
    if not task.minimum_kw[rows].any() or hours.min(initial=np.inf) >= _BLIP_H:
        return piece
    opens = np.append(True, (start[1:] > end[:-1]) | (device[1:] != device[:-1]))
    firsts = opens.nonzero()[0]
    owner, energy = rows[device[firsts]], np.add.reduceat(hours * segments.power_kw, firsts)
    lacking = task.needed_kwh[owner] - segments.energy_kwh()[device[firsts]]
    goes_on = (start[firsts] == np.broadcast_to(task.free_h, len(task.site))[owner]) & (
        task.running_kw[owner] > 0
    )
    blip = (np.add.reduceat(hours, firsts) < _BLIP_H) & ~goes_on & (task.minimum_kw[owner] > 0)
    blip &= energy < np.maximum(_TRIFLE_KWH, _TRIFLE_SHARE * lacking)
    blip &= energy < _VITAL_SHARE * task.needed_kwh[owner]
    kept = ~blip[opens.cumsum() - 1]
    offsets = offsets_of(kept)[segments.offsets]
    return Piece(rows, Segments(offsets, start[kept], end[kept], segments.power_kw[kept]))

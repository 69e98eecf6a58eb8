"""From the batteries' optimum to schedules that they can follow, and that cars can wait for."""

from dataclasses import replace

import numpy as np

from gridflockd.control.base.curves import KW, Ints, Pieces, to_ms
from gridflockd.control.base.envelopes import beyond, combined, lingering, summed
from gridflockd.control.fleet.bounds import within_bounds
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.planning.steps.contactor import SHORTEST_STEP_MS
from gridflockd.control.planning.storage.joint import Joint
from gridflockd.control.setpoints.exports import LONGEST_GAP_MS, patience_ms

_NEAR_MINIMUM = 0.999


def battery_schedules(snapshot: Snapshot, rows: Ints, joint: Joint) -> Pieces:
    """Signed, and within each battery's ratings and bounds."""
    table = snapshot.table
    signed = _above_minimum(_started_first(snapshot, rows, joint), table.min_milliwatt[rows])
    signed.power = np.maximum(signed.power, -table.discharge_milliwatt[rows][signed.owner])
    return within_bounds(table, rows, signed, snapshot.now)


def _started_first(snapshot: Snapshot, rows: Ints, joint: Joint) -> Pieces:
    """A discharge that cars will soon wait for begins early enough to be confirmed when they need
    it, unless the battery would then be empty while they still do."""
    table, now, signed = snapshot.table, snapshot.now, joint.signed
    connections, feed = table.connections(snapshot.conditions.tree, rows), -signed[signed.power < 0]
    feed = feed[feed.start <= now + to_ms(2 * snapshot.settings.slot_s)]
    if not len(needed := feed[connections.meet(feed, joint.excess)]):
        return signed
    gap_ms = min(int(table.cadence_ms[rows[needed.owner]].max()), LONGEST_GAP_MS)
    lead_ms = snapshot.settings.reaction_ms + patience_ms(gap_ms)
    early = lingering(
        replace(needed, start=needed.start - lead_ms, end=needed.end - lead_ms), lead_ms
    )
    early = early.clip(np.maximum(table.arrival_ms[rows], now))
    led = combined(signed, -early, lambda own, first: np.where(first, np.minimum(own, first), own))
    lost = beyond(within_bounds(table, rows, led, now), led)
    drained = lost[connections.meet(lost, joint.excess)].counts(len(rows)) > 0
    return summed(Pieces.join(led[~drained[led.owner]], signed[drained[signed.owner]]))


def _above_minimum(signed: Pieces, least: Ints) -> Pieces:
    """With no power between zero and a minimum. Such a discharge is left out, and a stretch of such
    charging is done at the minimum from its start, so that the battery never holds less for it."""
    minimum, size = least[signed.owner], abs(signed.power)
    weak = size < minimum * _NEAR_MINIMUM
    strong = replace(signed, power=np.sign(signed.power) * np.maximum(size, minimum))[~weak]
    if not len(slow := signed[weak & (signed.power > 0)]):
        return strong
    opens = (np.diff(slow.owner, prepend=-1) > 0) | (slow.start != np.roll(slow.end, 1))
    runs = slow[opens]
    energy = np.bincount(opens.cumsum() - 1, (slow.end - slow.start) * (slow.power / KW))
    length = (energy / (least[runs.owner] / KW)).astype(np.int64)
    packed = Pieces(runs.owner, runs.start, runs.start + length, least[runs.owner])
    return summed(Pieces.join(strong, packed[length >= SHORTEST_STEP_MS]))

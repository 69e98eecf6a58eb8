"""The scheduler's optimum of whole circuits, without shaping. It knows the limits on each line."""

from dataclasses import replace

import numpy as np

from gridflockd.control.base.curves import Floats
from gridflockd.control.planning.proposal import prepare
from gridflockd.control.planning.review.tally import size_of, tally_of
from gridflockd.control.planning.selection import Leftover
from gridflockd.control.planning.snapshot import Snapshot


def optimum_of(snapshot: Snapshot, leftover: Leftover, price: Floats) -> tuple[Floats, Floats]:
    """Each row's cost and energy in it, and the scheduler's gap for them all in money and kWh."""
    anyhow = snapshot.settings.model_copy(update={"min_on_minutes": 0, "min_off_minutes": 0})
    conditions = replace(snapshot.conditions, objective=price)
    plain = replace(snapshot, settings=anyhow, conditions=conditions, coming=None)
    rounds, stages = prepare(plain, leftover, "exact")
    needs = replace(stages.needs, least_milliwatt=0 * stages.needs.least_milliwatt)
    found, edges = rounds.schedule(replace(stages, needs=needs)), conditions.edges_ms
    best, gap = (
        tally_of(found.pieces, len(leftover.rows), edges, price),
        sum(c.gap for c in found.calls),
    )
    sizes = size_of(best.fleet_kw, edges, price), best.energy_kwh.sum()
    return np.array([best.cost, best.energy_kwh]), gap * np.array(sizes)

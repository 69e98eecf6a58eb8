"""Setpoints on their way out."""

from dataclasses import dataclass, field

from gridflockd.control.base.curves import KW, Ints, Pieces
from gridflockd.control.base.envelopes import summed
from gridflockd.control.base.outputs import Setpoint
from gridflockd.control.base.phases import amperes_per_kw
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.fleet import charge
from gridflockd.control.fleet.columns import CLEARED
from gridflockd.control.fleet.table import DeviceTable


@dataclass(frozen=True, slots=True)
class Batch:
    """Setpoints of which any subset is safe to deliver. Reductions come first."""

    setpoints: list[Setpoint] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.setpoints)


def held_setpoints(table: DeviceTable, tree: SiteTree, rows: Ints, now: int) -> Batch:
    """What these rows hold, as setpoints."""
    pieces = table.pieces.load(table.held[rows])
    if table.has_batteries and len(feed := table.pieces.load(table.feed_held[rows])):
        pieces = summed(Pieces.join(pieces, -feed))
    pieces = pieces[pieces.end > now]
    columns = (pieces.start / 1000, pieces.end / 1000, pieces.power / KW)
    steps = tuple(zip(*(column.tolist() for column in columns), strict=True))
    bounds = [0, *pieces.counts(len(rows)).cumsum().tolist()]
    nodes = table.node[rows]
    per_kw = amperes_per_kw(table.wiring[rows], tree.voltage_v[nodes], tree.between_v[nodes])
    facts = zip(
        rows.tolist(),
        (charge.told_milliwatt(table, rows) / KW).tolist(),
        (table.valid_ms[rows] / 1000).tolist(),
        (table.held_expiry_milliwatt[rows] / KW).tolist(),
        table.told_shortfall_kwh[rows].round(4).tolist(),
        table.plan_id[rows].tolist(),
        (table.stage[rows] == CLEARED).tolist(),
        [each or None for each in (table.sequence[rows] * table.confirms[rows]).tolist()],
        [each or None for each in per_kw.tolist()],
        strict=True,
    )
    return Batch(
        [
            Setpoint(
                table.device[row],
                table.gateway[row],
                table.session_id[row],
                power_kw,
                steps[bounds[index] : bounds[index + 1]],
                *rest,
            )
            for index, (row, power_kw, *rest) in enumerate(facts)
        ]
    )

"""The rows and columns that batteries add to a group's programme."""

from dataclasses import dataclass

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._sites.solvers.programme import Programme
from gridflock._sites.terms.layout import Layout


@dataclass(frozen=True, eq=False)
class Storage:
    """Each field has one value for each arc of a battery."""

    row: Ints
    fed: Ints
    stored: Ints
    """At the arc's end."""
    astray: Ints
    """How far that is outside the bounds, or -1 for a battery that starts within them."""
    short: Ints
    """How far it is below the target, or -1 before the last arc."""
    hours: Floats
    wear: Floats
    end_value: Floats

    def serve(self, programme: Programme, chosen: Bools) -> None:
        """Steer these back within their bounds, and then meet their targets, evenly if not all."""
        astray = chosen & (self.astray >= 0)
        programme.minimise(self.astray[astray], self.hours[astray], exclusively=True)
        short = self.short[chosen & (self.short >= 0)]
        programme.minimise(short)
        if len(short) > 1 and programme.value[short].sum() > 1e-6:
            programme.level(short, np.ones(len(short)))

    def costs(self, priced: Bools) -> tuple[Ints, Floats]:
        """The columns that wear and the value of what is left depend on, and their costs."""
        costs = np.append(self.wear[priced], -self.end_value[priced])
        return np.append(self.fed[priced], self.stored[priced]), costs


def add_storage(
    layout: Layout, programme: Programme, row: Ints, hours: Floats, drawn: Ints, fed: Ints
) -> Storage:
    """stored = stored before + efficiency * drawn - fed / efficiency, for each battery's arcs."""
    batteries, ours = layout.terms.batteries, layout.members.stores[row]
    row, hours, drawn, fed = row[ours], hours[ours], drawn[ours], fed[ours]
    unit = row - len(layout.task.rated_kw)
    first, last = np.diff(row, prepend=-1) != 0, np.diff(row, append=-1) != 0
    start, efficiency = batteries.stored_kwh[unit], batteries.efficiency[unit]
    least, most = batteries.min_kwh[unit], batteries.max_kwh[unit]

    stored = programme.columns(np.minimum(least, start), np.maximum(most, start))
    balance = programme.rows(start * first, start * first)
    programme.put(balance, stored)
    programme.put(balance[~first], stored[~last], -1.0)
    programme.put(balance, [drawn, fed], [-efficiency, 1 / efficiency])
    before_h = hours.cumsum() - hours
    exact = before_h - before_h[first][first.cumsum() - 1] < batteries.exact_h[unit]
    programme.exclusive(drawn[exact & (efficiency < 1)], fed[exact & (efficiency < 1)])
    # Later it may take turns within an arc. Only the net power is kept, as far as there is space.
    charge_kw, discharge_kw = (
        batteries.charge_kw[unit][~exact],
        batteries.discharge_kw[unit][~exact],
    )
    turns = programme.rows(-np.inf, charge_kw * discharge_kw * hours[~exact])
    programme.put(turns, [drawn[~exact], fed[~exact]], [discharge_kw, charge_kw])

    # +1 for a battery that starts too empty, -1 for one too full.
    side = np.sign(start.clip(least, most) - start)
    astray = _shortfalls(programme, side != 0, stored, side, np.where(side > 0, least, -most))
    # Once nearer to its bounds, it never strays again.
    later = (side != 0) & ~first
    rows = programme.rows(-np.inf, np.zeros(later.sum()))
    programme.put(rows, [astray[later], astray[np.roll(later, -1)]], [[1.0], [-1.0]])
    target = np.minimum(batteries.target_kwh[unit], most)
    short = _shortfalls(programme, last, stored, np.ones(len(row)), target)
    end_value = batteries._end_value(layout.task.edges[-1])[unit] * last
    wear = batteries.wear_per_kwh[unit]
    return Storage(row, fed, stored, astray, short, hours, wear, end_value)


def _shortfalls(
    programme: Programme, chosen: Bools, stored: Ints, sign: Floats, goal: Floats
) -> Ints:
    """sign * stored + shortfall >= goal, in the chosen arcs. The others get -1."""
    shortfall = np.full(len(stored), -1)
    shortfall[chosen] = programme.columns(np.zeros(chosen.sum()), np.inf)
    rows = programme.rows(goal[chosen], np.inf)
    programme.put(rows, stored[chosen], sign[chosen])
    programme.put(rows, shortfall[chosen])
    return shortfall

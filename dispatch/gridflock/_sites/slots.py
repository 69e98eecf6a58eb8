"""The general model on slot means, for `solve`: one group, whose cells are the slots."""

import numpy as np

from gridflock._kernel import Floats
from gridflock._schedule.model.request import Devices, Horizon, Policy, Running
from gridflock._schedule.model.segments import owners
from gridflock._schedule.model.task import parse
from gridflock._sites.models.cells import Scope, cut
from gridflock._sites.models.general import optimise
from gridflock._sites.terms.given import read_terms
from gridflock._sites.terms.layout import lay_out
from gridflock._storage.plan import BatteryProblem


def optimise_slots(
    problem: BatteryProblem, peak_price: float | None, peak_so_far_kw: float
) -> tuple[Floats, Floats, float]:
    """The fleet's power, each battery's, and by how much the objective might still be lowered."""
    cars, edges = problem.cars, problem.edges
    prices, limit = (cars.price, problem.export_price), problem.export_limit_kw
    horizon = Horizon(edges, cars.demand_kw, cars.limit_kw, *prices, export_limit_kw=limit)
    policy, running = Policy(peak_price=peak_price), Running(peak_so_far_kw=peak_so_far_kw)
    task = parse(cars.fleet, horizon, {}, Devices(), policy, running)
    layout = lay_out(task, read_terms(task, horizon, {}, Devices(), problem.batteries))
    rows, limit_rows = np.arange(len(layout.bill)), np.arange(len(layout.limits.site))
    scope = Scope(layout.members, layout.limits, layout.parent, rows, limit_rows)
    cells = cut(scope, edges, layout.previous)
    optimum = optimise(layout, scope, cells, layout.bills)
    power = np.zeros((len(rows), cars.slots))
    np.add.at(power, (owners(cells.offsets), cells.cell), optimum.drawn_kwh / cars.slot_hours)
    excess = optimum.flatness_doubt if cars.price is None else optimum.cost_doubt
    return power[: len(cars.fleet)].sum(axis=0), power[len(cars.fleet) :], excess

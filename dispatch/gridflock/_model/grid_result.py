"""Reading a solved grid: plans, prices, the slots out of range, and the proof of optimality."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridflock._kernel import Bools, Floats
from gridflock._model.areas_result import AreasResult
from gridflock._model.cuts import projection
from gridflock._model.forms import Form
from gridflock._model.grid import Grid
from gridflock._model.grid_problem import GridProblem
from gridflock._plan import Plan
from gridflock._problem import Problem

_ROUNDING = 1e-8  # of the typical load, or of a fleet's energy
_SMALL_COST = 1e-2  # of the typical one: the gap of a cost near zero is relative to this


def read_result(model: GridProblem) -> AreasResult:
    grid, generation = model.grid, model.generation_kw
    imbalance = model.imbalance_kw
    imbalance[np.abs(imbalance) < _ROUNDING * model.unit_kw] = 0
    held = np.array([_held_back(form) for form in model.forms])

    # Where the multipliers are not unique this picks ones that some generator really has.
    marginal = grid.marginal_cost(generation) if generation.size else np.zeros(1)
    price = np.clip(model.price, marginal.min(), marginal.max())
    shown = np.select([(imbalance > 0) | held, imbalance < 0], [np.inf, -np.inf], price)
    plans = tuple(map(_plan, model.forms, shown, held, [model.method] * len(held)))

    cost = grid.cost(generation)
    typical = model.unit_price * model.unit_kw * price.shape[1] * grid.slot_hours
    bound = _lower_bound(grid, price, imbalance, plans)
    gap = max(cost - bound, 0.0) / max(abs(cost), _SMALL_COST * typical)
    for plan in plans:
        plan.gap = gap
    return AreasResult(
        cost=cost,
        plans=plans,
        generation_kw=tuple(generation[feeds > 0] for feeds in grid.feeds),
        flow_kw=model.flow_kw,
        marginal_price=shown,
        unserved_kw=np.maximum(imbalance, 0),
        surplus_kw=np.maximum(-imbalance, 0),
        out_of_range_slots=np.flatnonzero(np.isinf(shown).any(axis=0)),
        notes=tuple(_notes(imbalance, held)),
        gap=gap,
        cuts_added=sum(form.cuts_added for form in model.forms),
        cost_before_cuts=model.costs[0],
    )


def _held_back(form: Form) -> Bools:
    """The slots in which a fleet that is short of energy could take more."""
    taken_kwh = form.profile_kw * form.problem.slot_hours
    missing_kwh = form.cuts.total_kwh - taken_kwh.sum()
    if missing_kwh <= _ROUNDING * form.unit_kwh * len(taken_kwh):
        return np.zeros(len(taken_kwh), np.bool_)
    gained_kwh = projection(form.problem, form.profile_kw).optimum().load - taken_kwh
    return np.asarray(gained_kwh > _ROUNDING * form.unit_kwh)


def _plan(form: Form, price: Floats, held: Bools, method: str) -> Plan:
    limit_kw = np.where(held, form.problem.demand_kw + form.profile_kw, np.inf)
    return form.plan(price, method, replace(form.problem, limit_kw=limit_kw))


def _lower_bound(grid: Grid, price: Floats, imbalance: Floats, plans: tuple[Plan, ...]) -> float:
    """The Lagrangian dual: every generator, line and fleet does its best alone at these prices."""
    paid = grid.feeds.T @ price
    output = np.where(paid > grid.linear, grid.max_kw, grid.min_kw)
    np.divide(paid - grid.linear, 2 * grid.quadratic, out=output, where=grid.quadratic > 0)
    output = np.clip(output, grid.min_kw, grid.max_kw)
    hourly = (price * (grid.demand_kw - imbalance)).sum() - (paid * output).sum()
    hourly -= (np.abs(grid.imports.T @ price) * grid.limit_kw).sum()
    fleets = sum(map(_least_bill, grid.problems, price, plans))
    return float(grid.cost(output) + hourly * grid.slot_hours + fleets)


def _least_bill(problem: Problem, price: Floats, plan: Plan) -> float:
    order = np.argsort(price)
    taken = np.cumsum(problem.greedy_kwh(order)[order])
    taken = np.minimum(taken, plan.aggregate_kw.sum() * problem.slot_hours)
    return float(price[order] @ np.diff(taken, prepend=0))


def _notes(imbalance: Floats, held: Bools) -> Iterator[str]:
    faults = (
        (imbalance > 0, "demand exceeds what generators and lines can supply"),
        (imbalance < 0, "minimum supply exceeds what demand, fleets and lines can take"),
        (held, "the fleet is left short because supply runs out"),
    )
    for area in range(len(held)):
        for where, fault in faults:
            if slots := np.flatnonzero(where[area]).tolist():
                named = ", ".join(map(str, slots))
                yield f"area {area}: {fault} in slot{'s' * (len(slots) > 1)} {named}"

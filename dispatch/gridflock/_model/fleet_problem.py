"""One fleet's problem in cvxpy: most energy, then least ramp excess, cheapest, flattest."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from gridflock._certificate import excess_cost
from gridflock._kernel import Floats
from gridflock._model.coupling import Coupling
from gridflock._model.cuts import chain
from gridflock._model.forms import (
    Aggregate,
    Form,
    Individual,
    Rows,
    quickest_form,
    rounds,
    smaller_form,
)
from gridflock._model.solvers import INTERIOR, OSQP_FIRST, Face, Options
from gridflock._paper.selection import select
from gridflock._plan import Plan
from gridflock._problem import Problem

# Where slots tie, an interior-point solver is off by the root of its tolerance. That is no fault
# of the chosen constraints, so it must not be reported as an added cut.
_TIED = 1e-6
_PLAIN_ROUNDS = 4


def solve_separable(problem: Problem, method: str, exact: Plan) -> Plan:
    """One of the paper's methods; the exact plan supplies the levels, and proves the gap."""
    form = _form(problem, method)
    form.cuts.tolerance = _TIED
    model = FleetProblem(form, Coupling(), exact)
    if not model.solve_plainly():
        model.solve()
    plan = model.form.plan(exact.levels, method)
    hours = problem.slot_hours
    excess = excess_cost(problem, plan.aggregate_kw * hours, exact.aggregate_kw * hours)
    plan.gap = exact.gap + excess
    return plan


def solve_with_cuts(problem: Problem, method: str, coupling: Coupling, exact: Plan) -> Plan:
    """A problem with coupled slots; `exact` is its optimum without them."""
    form = quickest_form(problem) if method == "exact" else _form(problem, method)
    form.cuts.keep(chain(problem))
    model = FleetProblem(form, coupling, exact)
    model.solve()
    plan = model.form.plan(np.where(np.isinf(exact.levels), np.inf, model.levels), method)
    plan.gap = coupling.gap(problem, plan.aggregate_kw, model.form.profile_kw)
    return plan


def _form(problem: Problem, method: str) -> Form:
    if method == "individual":
        return Individual(problem)
    form = Aggregate(problem)
    form.cuts.keep(select(problem, method))
    return form


class FleetProblem:
    """Constants are clipped to what the fleet can influence, so a huge demand costs no accuracy."""

    def __init__(self, form: Form, coupling: Coupling, exact: Plan) -> None:
        self.form, self.coupling = form, coupling
        self.scarce = bool(np.isinf(exact.levels).any())
        self.problem: Problem = form.problem
        self.levels: Floats = np.zeros(self.problem.slots)
        """The marginal price that the fleet sees, or without any price the level in kW."""
        self._reach = float(self.problem.slots)  # the fleet's whole energy in one slot, in units

    def solve_plainly(self) -> bool:
        """As in the paper, then a few rounds that add only broken cuts. True if that sufficed."""
        for _ in range(_PLAIN_ROUNDS):
            self._solve_relaxed(self.form.rows(nested=False), OSQP_FIRST)
            if not self.form.add_cuts():
                return True
        return False

    def solve(self) -> None:
        """Reach a deliverable optimum by the quickest way."""
        for _ in rounds():
            price = self._solve_relaxed(self.form.rows(), INTERIOR)
            if not self.form.add_cuts(price):
                return
            self.form = smaller_form(self.form)

    def _solve_relaxed(self, rows: Rows, attempts: Sequence[Options]) -> Floats:
        power = self.form.power
        bounds = [rows.bounds, *self._limit()]
        aims = []
        if self.scarce:
            bounds.append(-rows.missing)
            aims.append(-cp.sum(power))
        if np.isfinite(self.coupling.ramp_kw) and len(self.coupling.steps_kw(self.levels)):
            aims.append(self._ramp_excess(bounds))
        cost, price_unit = self._cost(bounds)
        face = Face(rows.link, rows.zero if self.scarce else [*rows.zero, rows.missing], bounds)
        for aim in aims:
            face.minimise(aim)
        if price_unit:
            face.minimise(cost)
            self.levels = face.price * price_unit
        demand, middle_kw = self._demand()
        face.minimise(cp.sum_squares(power) / 2 + demand @ power, attempts)
        if self.problem.price is None:
            self.levels = face.price * self.form.unit_kw + middle_kw
        return face.price

    def _limit(self) -> list[Any]:
        room = self.problem.room_kwh / self.form.unit_kwh
        near = room < self._reach
        return [self.form.power[near] - room[near]] if near.any() else []

    def _ramp_excess(self, bounds: list[Any]) -> Any:
        """|step of demand + step of power| <= ramp + excess."""
        power, unit = self.form.power, self.form.unit_kw
        step = self.coupling.steps_kw(self.problem.demand_kw) / unit
        padded = power if self.coupling.previous_kw is None else cp.hstack([np.zeros(1), power])
        change, excess = cp.diff(padded), cp.Variable(len(step))
        for sign in (1, -1):
            room = np.clip(self.coupling.ramp_kw / unit - sign * step, -self._reach, self._reach)
            bounds.append(sign * change - excess - room)
        bounds.append(-excess)
        return cp.sum(excess)

    def _cost(self, bounds: list[Any]) -> tuple[Any, float]:
        """price @ power + peak_price * (peak above the one so far), and its unit per kWh."""
        problem, coupling = self.problem, self.coupling
        price = np.zeros(problem.slots) if problem.price is None else problem.price
        peak_price = coupling.peak_price / problem.slot_hours
        unit = float(np.abs(price).max()) or peak_price
        cost = price / (unit or 1.0) @ self.form.power
        if peak_price:
            floor_kw = max(coupling.peak_so_far_kw, problem.demand_kw.max())
            free = np.minimum((floor_kw - problem.demand_kw) / self.form.unit_kw, self._reach)
            peak = cp.Variable(1)
            bounds += [self.form.power - free - peak, -peak]
            cost += peak_price / unit * cp.sum(peak)
        return cost, unit

    def _demand(self) -> tuple[Floats, float]:
        """Demand in units, about its median: the total energy is fixed by now."""
        middle_kw = float(np.median(self.problem.demand_kw))
        demand = (self.problem.demand_kw - middle_kw) / self.form.unit_kw
        if self.coupling == Coupling():
            # Slots trade energy in pairs, so a gap that the fleet cannot fill may as well be small.
            values, index = np.unique(demand, return_inverse=True)
            gaps = np.minimum(np.diff(values, prepend=values[0]), self._reach)
            demand = np.cumsum(gaps)[index]
            demand -= np.median(demand)
        return demand, middle_kw

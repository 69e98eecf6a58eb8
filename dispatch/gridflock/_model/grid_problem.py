"""Generators, lines and fleets in cvxpy, with cuts added until every fleet can deliver."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from gridflock._kernel import Floats
from gridflock._model.forms import (
    Aggregate,
    Form,
    Individual,
    quickest_form,
    rounds,
    smaller_form,
    trial_prices,
)
from gridflock._model.grid import Grid
from gridflock._model.solvers import INTERIOR, SIMPLEX, Face
from gridflock._paper.selection import Search, greedy2, select


class GridProblem:
    """Powers are in units of the typical load, and prices in units of the typical marginal cost."""

    def __init__(self, grid: Grid, method: str) -> None:
        self.grid, self.method = grid, method
        self.forms = [self._form(index) for index in range(len(grid.problems))]
        fleets_kw = sum(form.unit_kw for form in self.forms if form.cuts.total_kwh)
        load_kw = np.abs(grid.demand_kw).sum(axis=0).mean() + fleets_kw
        self.unit_kw = float(max(load_kw, np.abs(grid.min_kw).max(initial=0))) or 1.0
        shared_kw = np.clip(self.unit_kw / max(len(grid.linear), 1), grid.min_kw, grid.max_kw)
        typical = np.abs(grid.marginal_cost(shared_kw))
        self.unit_price = float(np.median(typical[typical > 0])) if typical.any() else 1.0

        self._generation = cp.Variable(grid.linear.shape) if len(grid.linear) else None
        self._flow = cp.Variable(grid.limit_kw.shape) if len(grid.limit_kw) else None
        self._unserved = cp.Variable(grid.demand_kw.shape)
        self._surplus = cp.Variable(grid.demand_kw.shape)
        self._fleets = cp.vstack([f.power * (f.unit_kw / self.unit_kw) for f in self.forms])
        self._merged = self._merged_rows() if method == "greedy_merged" else []
        self.price: Floats = np.zeros(grid.demand_kw.shape)
        """(A, T) the multipliers of the areas' balances, per kWh."""
        self.costs: list[float] = []
        """The cost after each round."""

    @property
    def generation_kw(self) -> Floats:
        return self._kw(self._generation, self.grid.min_kw, self.grid.max_kw)

    @property
    def flow_kw(self) -> Floats:
        return self._kw(self._flow, -self.grid.limit_kw, self.grid.limit_kw)

    @property
    def imbalance_kw(self) -> Floats:
        """(A, T) unserved demand, or the surplus as a negative number."""
        return np.asarray((self._unserved.value - self._surplus.value) * self.unit_kw)

    def solve(self) -> None:
        for _ in rounds():
            seen = self._solve_relaxed()
            self.costs.append(self.grid.cost(self.generation_kw))
            pairs = zip(self.forms, seen, strict=True)
            if not sum(form.add_cuts(*trial_prices(price)) for form, price in pairs):
                return
            if self.method == "exact":
                self.forms = [smaller_form(form) for form in self.forms]

    def _solve_relaxed(self) -> Floats:
        """Range first, then cost, then flatness if costs are linear. Returns the fleets' prices."""
        rows = [form.rows() for form in self.forms]
        balance, zero, bounds = self._network()
        bounds += [*self._merged, *(row.bounds for row in rows), *(-row.missing for row in rows)]
        zero += [part for row in rows for part in row.zero]
        face = Face(cp.hstack([balance, *(row.link for row in rows)]), zero, bounds)
        # In a network one kW moved is one kW gained or lost, so these weights give a strict order.
        face.minimise(2 * cp.sum(self._unserved + self._surplus) - cp.sum(self._fleets))
        curved = self.grid.quadratic.any()
        face.minimise(self._cost(), INTERIOR if curved else SIMPLEX)
        self.price = face.price[: balance.size].reshape(self.price.shape) * self.unit_price
        if not curved:
            load = self._fleets + self.grid.demand_kw / self.unit_kw
            face.minimise(cp.sum_squares(load), INTERIOR)
        return face.price[balance.size :].reshape(self.price.shape)

    def _network(self) -> tuple[Any, list[Any], list[Any]]:
        """Load less supply in every area and slot; then rows that are zero, and at most zero."""
        grid, unit = self.grid, self.unit_kw
        balance = grid.demand_kw / unit + self._fleets + self._surplus - self._unserved
        zero, bounds = [], [-cp.vec(slack, order="C") for slack in (self._unserved, self._surplus)]
        for supply, reaches, low_kw, high_kw in (
            (self._generation, grid.feeds, grid.min_kw, grid.max_kw),
            (self._flow, grid.imports, -grid.limit_kw, grid.limit_kw),
        ):
            if supply is None:
                continue
            balance -= reaches @ supply
            free = low_kw < high_kw  # two bounds with no room between them trouble Clarabel
            if free.any():
                bounds += [(low_kw / unit - supply)[free], (supply - high_kw / unit)[free]]
            if not free.all():
                zero.append((supply - low_kw / unit)[~free])
        return cp.vec(balance, order="C"), zero, bounds

    def _cost(self) -> Any:
        if (output := self._generation) is None:
            return cp.sum(self._surplus)
        cost = cp.multiply(self.grid.linear, output)
        if self.grid.quadratic.any():
            cost += cp.multiply(self.grid.quadratic * self.unit_kw, cp.square(output))
        return cp.sum(cost) / self.unit_price

    def _form(self, area: int) -> Form:
        problem = self.grid.problems[area]
        if self.method == "individual":
            return Individual(problem)
        if self.method == "exact":
            return quickest_form(problem)
        form = Aggregate(problem)
        if self.method == "subsets":
            form.cuts.keep(select(problem, "subsets"))
        else:
            form.cuts.keep_single_slots()
        if self.method == "greedy_per_area":
            form.cuts.keep(greedy2(Search.of(problem, self.method)))
        return form

    def _merged_rows(self) -> list[Any]:
        """MM4: greedy II on all fleets as one, against all demand, bounds the fleets' sum."""
        first, *others = self.grid.problems
        whole = replace(first, demand_kw=self.grid.demand_kw.sum(axis=0))
        slots, energy_kwh = greedy2(Search.of(whole, self.method, *others))
        most = energy_kwh / (self.unit_kw * self.grid.slot_hours)
        return [slots.astype(float) @ cp.sum(self._fleets, axis=0) - most]

    def _kw(self, variable: Any, low_kw: Floats, high_kw: Floats) -> Floats:
        if variable is None:
            return low_kw
        return np.asarray(np.clip(variable.value * self.unit_kw, low_kw, high_kw))

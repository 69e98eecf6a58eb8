"""A fleet as one variable in somebody else's cvxpy model."""

import math
import operator
from typing import Any

import numpy as np

from gridflock._fleet import Fleet
from gridflock._kernel import Floats
from gridflock._plan import Plan
from gridflock._problem import Problem


class FleetVariable:
    """A fleet's mean power per slot, for use in a cvxpy model of any size of fleet.

    Build the model on `power_kw` and pass it to `solve`. For a loop of your own, or several
    fleets in one model, use `constraints`, `add_cuts` and `plan`.
    """

    power_kw: Any
    """(T,) an affine cvxpy expression: one variable, scaled to suit the solver."""

    def __init__(self, fleet: Fleet, slots: int, slot_hours: float = 0.25) -> None:
        from gridflock._model.forms import Aggregate

        if operator.index(slots) < 1:
            raise ValueError(f"slots is {slots}, but must be at least 1")
        if getattr(fleet, "_mask_slots", None) not in (None, slots):
            raise ValueError(f"slots is {slots}, but available has {fleet._mask_slots}")
        self._form = Aggregate(Problem.parse(fleet, np.zeros(slots), slot_hours))
        self._form.cuts.keep_deadlines()
        self.power_kw = self._form.power * self._form.unit_kw
        self._restate()

    @property
    def constraints(self) -> list[Any]:
        """The reduced constraints found so far. Every deliverable profile meets them."""
        return list(self._constraints)

    def add_cuts(self) -> int:
        """Test the model's last solution. Returns 0 if the fleet can deliver it.

        Otherwise `constraints` gains the returned number of cuts, and the model must be solved
        again with them.
        """
        from gridflock._model.forms import trial_prices

        self._require_solution()
        added = self._form.add_cuts(*trial_prices(self._price()))
        if added:
            self._restate()
        return added

    def plan(self) -> Plan:
        """Share the model's last solution among the devices.

        Its `levels` are the model's marginal cost per kWh, or zero if the solver gives no
        multipliers. Its `gap` is the share of the energy that had to move to make it exact.
        """
        self._require_solution()
        if len(self._form.cuts.broken_by(self._form.profile_kw, self._price()).slots):
            raise ValueError("the fleet cannot deliver this solution: add_cuts() and solve again")
        return self._plan(self._price())

    def solve(self, problem: Any, **options: Any) -> Plan:
        """Solve a `cvxpy.Problem` with this fleet in it, adding cuts until it can be delivered.

        `options` go to cvxpy's `solve`. The problem's variables then hold their values, and
        `problem.objective.value` is the optimum. Raises ValueError if there is none.
        """
        import cvxpy as cp

        from gridflock._model.forms import rounds

        if "solver" not in options and not problem.is_mixed_integer():
            options["solver"] = "CLARABEL"
        deliverable: list[Floats] = []
        bound = np.nan
        for _ in rounds():
            model = cp.Problem(problem.objective, [*problem.constraints, *self._constraints])
            model.solve(**options)
            if model.status not in cp.settings.SOLUTION_PRESENT:
                raise ValueError(f"the model is {model.status} with this fleet in it")
            price, stalled, bound = self._price(), _equal(model.value, bound), model.value
            if not self.add_cuts():
                break
            deliverable.append(self._form.plan(price, "exact").aggregate_kw)
            if stalled and _equal(self._best_mixture(problem, deliverable, options), bound):
                break
        return self._plan(price)

    def _best_mixture(self, problem: Any, profiles_kw: list[Floats], options: Any) -> float:
        """The optimum over mixtures of deliverable profiles, which are deliverable too.

        Among many equal optima a simplex solver keeps finding one that needs another cut. A
        mixture that reaches the same value ends that search.
        """
        import cvxpy as cp

        share = cp.Variable(len(profiles_kw), nonneg=True)
        mixed = self._form.power == share @ (np.array(profiles_kw) / self._form.unit_kw)
        model = cp.Problem(problem.objective, [*problem.constraints, mixed, cp.sum(share) == 1])
        try:
            model.solve(**options)
        except cp.SolverError:
            return np.nan
        return float(model.value) if model.status == cp.OPTIMAL else np.nan

    def _plan(self, price: Floats) -> Plan:
        form = self._form
        plan = form.plan(price / form.unit_kwh, "exact")
        plan.gap = float(np.abs(plan.aggregate_kw - form.profile_kw).mean() / form.unit_kw)
        return plan

    def _restate(self) -> None:
        rows = self._form.rows()
        self._constraints = [part == 0 for part in (rows.link, *rows.zero, rows.missing)]
        self._constraints.append(rows.bounds <= 0)

    def _price(self) -> Floats:
        multiplier = self._constraints[0].dual_value
        return np.zeros(self._form.problem.slots) if multiplier is None else np.ravel(multiplier)

    def _require_solution(self) -> None:
        if self._form.power.value is None:
            raise ValueError("power_kw has no value: solve a model with its constraints first")


def _equal(value: float, other: float) -> bool:
    return math.isclose(value, other, rel_tol=1e-9)

"""The general solvers behind cvxpy, the accuracy asked of each, and aims met in order."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from gridflock._check import PlanError
from gridflock._kernel import Floats

Options = Mapping[str, Any]

_OSQP = {"solver": "OSQP", "eps_abs": 1e-7, "eps_rel": 1e-7, "max_iter": 600, "polishing": True}
_POLISHED = 1e-9
_TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
# Clarabel stops where it can get no closer, and calls that inaccurate if it is within these.
_ENOUGH = {"reduced_tol_gap_abs": 1e-8, "reduced_tol_gap_rel": 1e-8, "reduced_tol_feas": 1e-8}
_HIGHS = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}

# Each list is tried in order until one succeeds.
INTERIOR: Sequence[Options] = (
    {"solver": "CLARABEL", **_TIGHT, **_ENOUGH},
    {"solver": "CLARABEL", **_TIGHT, **_ENOUGH, "equilibrate_enable": False},
    {"solver": "CLARABEL", **_TIGHT, **_ENOUGH, "static_regularization_constant": 1e-11},
    {"solver": "CLARABEL"},
)
OSQP_FIRST: Sequence[Options] = (_OSQP, *INTERIOR)
SIMPLEX: Sequence[Options] = ({"solver": "HIGHS", **_HIGHS}, {"solver": "HIGHS"})

_BINDING = 1e-9  # the least multiplier that is not rounding, for an aim whose terms are about 1


def minimise(aim: Any, constraints: list[Any], attempts: Sequence[Options]) -> float:
    """Solve a problem that is known to be feasible and bounded."""
    model = cp.Problem(cp.Minimize(aim), constraints)
    for options in attempts:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            try:
                model.solve(warm_start=False, **options)
            except cp.SolverError:
                continue
        if _accurate(model, options["solver"]):
            return float(model.value)
    raise PlanError(f"{attempts[-1]['solver']} failed on the fleet problem ({model.status})")


def _accurate(model: Any, solver: str) -> bool:
    if solver == "OSQP" and model.status == cp.OPTIMAL:
        report = model.solver_stats.extra_stats.info
        return bool(max(report.prim_res, report.dual_res) <= _POLISHED)
    return model.status == cp.OPTIMAL or (solver, model.status) == (
        "CLARABEL",
        "optimal_inaccurate",
    )


class Face:
    """A polytope that shrinks to the optimal face of each aim in turn.

    A linear aim's optimal face is where the constraints with a multiplier hold with equality. So
    later aims give away nothing of earlier ones, and need neither weights nor tolerances.
    """

    def __init__(self, link: Any, zero: list[Any], at_most_zero: list[Any]) -> None:
        self._link, self._zero = link, zero
        self._rows = cp.hstack(at_most_zero)
        self._multipliers = np.zeros(self._rows.size)
        self.price: Floats = np.zeros(link.size)
        """The link's multiplier for the last aim plus enough of the earlier ones to hold them."""

    def minimise(self, aim: Any, attempts: Sequence[Options] = SIMPLEX) -> float:
        fixed = self._multipliers > 0
        link = self._link == 0
        parts = [(rows, self._rows[rows]) for rows in (fixed, ~fixed) if rows.any()]
        imposed = [part == 0 if rows is fixed else part <= 0 for rows, part in parts]
        value = minimise(aim, [link, *(part == 0 for part in self._zero), *imposed], attempts)
        found = np.zeros(len(fixed))
        for (rows, _), constraint in zip(parts, imposed, strict=True):
            found[rows] = constraint.dual_value
        weight = 2 * (-found[fixed] / self._multipliers[fixed]).max(initial=0.5)
        found[~fixed & (found < _BINDING)] = 0
        self._multipliers = weight * self._multipliers + found
        self.price = weight * self.price + link.dual_value
        return value

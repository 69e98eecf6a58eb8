"""Solving under a ramp limit or a peak charge, with cvxpy only if they change the optimum."""

from gridflock._model.coupling import Coupling
from gridflock._plan import Plan, solve_exact
from gridflock._problem import Problem


def solve_coupled(
    problem: Problem,
    method: str = "exact",
    ramp_kw: float | None = None,
    peak_price: float | None = None,
    previous_kw: float | None = None,
    peak_so_far_kw: float | None = None,
) -> Plan:
    """In this order: the most energy, the least ramp excess, the lowest cost, the flattest load."""
    coupling = Coupling.parse(ramp_kw, peak_price, previous_kw, peak_so_far_kw)
    exact = solve_exact(problem)
    settled = not exact.aggregate_kw.any() or not coupling.changes(problem, exact.aggregate_kw)
    if settled and method == "exact":
        return exact
    from gridflock._model.fleet_problem import solve_separable, solve_with_cuts

    if settled:
        return solve_separable(problem, method, exact)
    return solve_with_cuts(problem, method, coupling, exact)

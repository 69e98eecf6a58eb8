"""The methods of Angeli, Dong and Strbac: M1 to M5 and the full-availability shortcut."""

from gridflock._plan import Plan, solve_exact
from gridflock._problem import Problem


def solve_by(problem: Problem, method: str) -> Plan:
    """Solve by one of the paper's methods."""
    from gridflock._model.fleet_problem import solve_separable

    return solve_separable(problem, method, solve_exact(problem))

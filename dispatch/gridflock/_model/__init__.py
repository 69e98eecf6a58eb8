"""Models built on the aggregate: coupled slots, areas, discharge and the cvxpy variable."""

from gridflock._model.coupling import solve_coupled

__all__ = ["solve_coupled"]

"""Models built on the aggregate: coupled slots, areas, discharge and the cvxpy variable."""

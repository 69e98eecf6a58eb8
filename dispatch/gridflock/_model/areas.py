"""`solve_areas`: generators, lines and fleets dispatched together."""

from collections.abc import Sequence

from gridflock._model.areas_result import AreasResult
from gridflock._model.grid import Area, Grid, Line

METHODS = ("exact", "individual", "subsets", "greedy_per_area", "greedy_merged")


def solve_areas(
    areas: Sequence[Area],
    lines: Sequence[Line] = (),
    slot_hours: float = 1.0,
    method: str = "exact",
) -> AreasResult:
    """Dispatch generators, lines and fleets together at the least generation cost.

    Where the generators' range does not suffice, inflexible demand is served first and the fleets
    get the most energy that is left; the result names the slots.

    `method` is `exact`, or one of the paper's: `individual` (MM1), `subsets` (MM2),
    `greedy_per_area` (MM3), `greedy_merged` (MM4). Each returns plans that can be delivered.
    """
    if method not in METHODS:
        raise ValueError(f"method is {method!r}, but must be one of {', '.join(METHODS)}")
    grid = Grid.parse(areas, lines, slot_hours)
    from gridflock._model.grid_problem import GridProblem
    from gridflock._model.grid_result import read_result

    model = GridProblem(grid, method)
    model.solve()
    return read_result(model)

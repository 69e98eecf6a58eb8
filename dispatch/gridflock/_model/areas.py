"""`solve_areas` and its result."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from gridflock._kernel import Floats, Ints
from gridflock._model.grid import Area, Grid, Line
from gridflock._plan import Plan

METHODS = ("exact", "individual", "subsets", "greedy_per_area", "greedy_merged")


@dataclass(frozen=True, eq=False)
class AreasResult:
    """The dispatch of A areas and L lines over T slots."""

    cost: float
    """The sum over slots and generators of `slot_hours * (quadratic * g**2 + linear * g)`."""
    plans: tuple[Plan, ...] = field(repr=False)
    """One per area."""
    generation_kw: tuple[Floats, ...] = field(repr=False)
    """One array per area, with a row for each of its generators."""
    flow_kw: Floats = field(repr=False)
    """(L, T) positive from a line's `from_area` to its `to_area`."""
    marginal_price: Floats = field(repr=False)
    """(A, T) per kWh; inf where supply runs out, and -inf where there is a surplus."""
    unserved_kw: Floats = field(repr=False)
    """(A, T) inflexible demand that generators and lines cannot meet."""
    surplus_kw: Floats = field(repr=False)
    """(A, T) minimum output, or negative demand, that no load can take."""
    out_of_range_slots: Ints
    """The slots with unserved demand, a surplus, or a fleet held back for lack of supply."""
    notes: tuple[str, ...]
    """The same in sentences, by area; empty when all demand is within the generators' range."""
    gap: float
    """A bound, from the marginal prices, on the cost's relative distance from the optimum."""
    cuts_added: int
    """Constraints that had to be added before every fleet could deliver its profile."""
    cost_before_cuts: float = field(repr=False)
    """The cost on the method's own constraints alone. Below `cost`, it cannot be delivered."""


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

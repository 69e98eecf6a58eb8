"""What `solve_areas` returns."""

from dataclasses import dataclass, field

from gridflock._kernel import Floats, Ints
from gridflock._plan import Plan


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

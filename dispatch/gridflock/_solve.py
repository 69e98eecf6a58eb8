"""`solve`: check the arguments and hand the problem to the method that fits it."""

from numpy.typing import ArrayLike

from gridflock._batteries import Batteries, given_batteries
from gridflock._fleet import Fleet
from gridflock._plan import Plan, solve_exact
from gridflock._problem import Problem

METHODS = (
    "exact",
    "individual",
    "subsets",
    "combinatorial",
    "greedy1",
    "greedy2",
    "full_availability",
)


def solve(
    fleet: Fleet,
    demand_kw: ArrayLike,
    slot_hours: float = 0.25,
    price: ArrayLike | None = None,
    limit_kw: ArrayLike | None = None,
    method: str = "exact",
    *,
    ramp_kw: float | None = None,
    peak_price: float | None = None,
    previous_kw: float | None = None,
    peak_so_far_kw: float | None = None,
    batteries: Batteries | None = None,
    export_price: ArrayLike | None = None,
    export_limit_kw: ArrayLike | None = None,
) -> Plan:
    """Plan a fleet over the slots of `demand_kw`, the other load that it shares a supply with.

    Without `price` (per kWh) the total load is made as flat as it can be. With it the cost is
    lowest and, among equal costs, the load flattest. `limit_kw`, one number or one per slot, bounds
    the mean total load. Energy that a window or the limit rules out is reported as shortfall.

    `ramp_kw` bounds the change of total load from slot to slot, starting from `previous_kw`.
    `peak_price` is charged per kW by which the total load exceeds `peak_so_far_kw`.

    `batteries` are planned together with the fleet, and keep the total load above minus
    `export_limit_kw`. `export_price` is earned for total load below zero.

    Raises ValueError, naming the field and the index, for input that is not usable.
    """
    if method not in METHODS:
        raise ValueError(f"method is {method!r}, but must be one of {', '.join(METHODS)}")
    problem = Problem.parse(fleet, demand_kw, slot_hours, price, limit_kw)
    stores = given_batteries(batteries)
    if len(stores) or export_price is not None:
        from gridflock._battery_solve import solve_with_batteries

        if method != "exact" or ramp_kw is not None:
            raise ValueError("batteries and export_price need method 'exact', and no ramp_kw")
        exports, peak = (export_price, export_limit_kw), (peak_price, peak_so_far_kw)
        return solve_with_batteries(problem, stores, *exports, *peak)
    if ramp_kw is not None or peak_price is not None:
        from gridflock._model.coupled_solve import solve_coupled

        return solve_coupled(
            problem,
            method=method,
            ramp_kw=ramp_kw,
            peak_price=peak_price,
            previous_kw=previous_kw,
            peak_so_far_kw=peak_so_far_kw,
        )
    if method != "exact":
        from gridflock._model.fleet_problem import solve_separable

        return solve_separable(problem, method, solve_exact(problem))
    return solve_exact(problem)

"""On/off unit commitment with a fleet of 100,000 cars, as a mixed-integer problem on HiGHS.

The fleet adds one variable per hour to the model, however many cars it has.
"""

import cvxpy as cp
import numpy as np

import gridflock

HOURS = 24  # from noon to noon
UNITS = ["base", "middle", "peak"]
MIN_MW = np.array([200, 80, 10])
MAX_MW = np.array([400, 250, 200])
COST_PER_MWH = np.array([30, 55, 120])
COST_PER_HOUR_ON = np.array([1000, 1500, 300])
COST_PER_START = np.array([20_000, 4000, 500])
ON_BEFORE = np.array([1, 1, 0])
DEMAND_MW = 430 + 150 * np.cos((np.arange(HOURS) - 4) * 2 * np.pi / HOURS)


def overnight_fleet(cars):
    """Cars that arrive around 18:00, stay about ten hours and draw 500 MW between them."""
    random = np.random.default_rng(0)
    arrival, stay = random.normal(6, 1, cars), random.normal(10, 2, cars).clip(1, 14)
    power_kw = 500_000 / cars
    energy_kwh = random.uniform(0, 0.6, cars) * stay * power_kw
    return gridflock.Fleet(arrival, arrival + stay, energy_kwh, power_kw)


def commitment(fleet_kw):
    """The model around any expression for the fleet's power, and its two main variables."""
    on = cp.Variable((len(UNITS), HOURS), boolean=True)
    output_mw = cp.Variable(on.shape)
    starts = cp.pos(on - cp.hstack([ON_BEFORE[:, None], on[:, :-1]]))
    cost = cp.sum(COST_PER_MWH @ output_mw + COST_PER_HOUR_ON @ on + COST_PER_START @ starts)
    constraints = [
        output_mw >= np.diag(MIN_MW) @ on,
        output_mw <= np.diag(MAX_MW) @ on,
        cp.sum(output_mw, axis=0) == DEMAND_MW + fleet_kw / 1000,
    ]
    return cp.Problem(cp.Minimize(cost), constraints), on, output_mw


def main():
    cars = gridflock.FleetVariable(overnight_fleet(100_000), HOURS, slot_hours=1.0)
    problem, on, output_mw = commitment(cars.power_kw)
    plan = cars.solve(problem, solver="HIGHS")

    print("hour  demand  fleet", *(f"{unit:>7}" for unit in UNITS), " (MW)")
    for slot in range(HOURS):
        running = zip(on.value[:, slot] > 0.5, output_mw.value[:, slot], strict=True)
        print(
            f"{(12 + slot) % 24:4} {DEMAND_MW[slot]:7.0f} {plan.aggregate_kw[slot] / 1000:6.0f}",
            *(f"{mw:7.0f}" if is_on else "    off" for is_on, mw in running),
        )
    print(f"cost {problem.objective.value:,.0f}, after {plan.cuts_added} added cuts")
    print(f"{np.count_nonzero(plan.setpoints_kw(12) > 0):,} cars charge at midnight")


if __name__ == "__main__":
    main()

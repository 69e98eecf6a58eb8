"""The paper's two-area study: 10,000,000 devices, on a line of 0 to 20 GW."""

import time

import numpy as np

import gridflock
from benchmarks import fleets
from benchmarks.paper.common import figure, gb_demand_kw, print_table, save
from gridflock._paper.selection import items
from gridflock._problem import Problem

GW = 1e6
DEVICES = (4_000_000, 6_000_000)
GENERATORS = (
    gridflock.Generator(quadratic=1e4 / GW**2, linear=1.5e4 / GW, max_kw=60 * GW),
    gridflock.Generator(quadratic=2e4 / GW**2, linear=1.4e4 / GW, max_kw=60 * GW),
)
LINES_GW = (0, 5, 10, 15, 20)
PAPER = {
    "MM1": (771.69, 718.37, 698.14, 696.18, 696.18),
    "MM3": (771.69, 718.37, 698.12, 696.05, 696.05),
    "MM4": (771.62, 718.29, 698.10, 696.18, 696.18),
}


def as_cells(fleet):
    """A fleet with one device per cell of the aggregate table: small enough for MM1."""
    capacity, energy = items(Problem.parse(fleet, np.zeros(24), 1.0), "individual")
    return gridflock.Fleet.from_mask(capacity > 0, energy, capacity.max(axis=1))


def sweep(pair, method):
    """The result at every line capacity, and the seconds that they took together."""
    demand_kw = gb_demand_kw()
    areas = [
        gridflock.Area(fleet, demand_kw, [generator])
        for fleet, generator in zip(pair, GENERATORS, strict=True)
    ]
    start = time.perf_counter()
    results = [
        gridflock.solve_areas(areas, [gridflock.Line(0, 1, gw * GW)], 1.0, method)
        for gw in LINES_GW
    ]
    return results, time.perf_counter() - start


def plot(results):
    sheet, axes = figure(2, 2, sharex=True)
    (price, flow), profiles = axes
    edges = np.arange(25)
    for index, (gw, result) in enumerate(zip(LINES_GW, results, strict=True)):
        style = {"edges": edges, "baseline": None, "color": f"C{index}"}
        flow.stairs(result.flow_kw[0] / GW, label=f"{gw} GW", **style)
        for area, dashes in enumerate(("-", "--")):
            price.stairs(1000 * result.marginal_price[area], linestyle=dashes, **style)
    price.set(title="Marginal price: area 1 solid, area 2 dashed", ylabel="£/MWh")
    flow.set(title="Flow from area 1 to area 2", ylabel="GW")
    sheet.legend(loc="outside upper center", ncols=5, frameon=False, title="Line capacity")
    for panel, gw in zip(profiles, (5, 15), strict=True):
        panel.stairs(gb_demand_kw() / GW, edges, fill=True, color="0.88", label="demand of each")
        for area, plan in enumerate(results[LINES_GW.index(gw)].plans):
            style = {"baseline": None, "color": "black", "linestyle": ("-", "--")[area]}
            panel.stairs(plan.aggregate_kw / GW, edges, label=f"fleet {area + 1}", **style)
        panel.set(title=f"Charging with a line of {gw} GW", ylabel="GW", xlabel="time of day")
        panel.set_xticks(edges[::4], [f"{(12 + hour) % 24:02}:00" for hour in edges[::4]])
    profiles[0].legend(frameon=False, loc=(0.43, 0.74), fontsize=8)
    save(sheet, "areas")


def main():
    pair = [gridflock.Fleet(**fleets.overnight(count, seed)) for seed, count in enumerate(DEVICES)]
    cells = [as_cells(fleet) for fleet in pair]
    mm1, mm1_seconds = sweep(cells, "individual")
    exact, seconds = sweep(pair, "exact")
    mm3, mm4 = sweep(pair, "greedy_per_area")[0], sweep(pair, "greedy_merged")[0]

    def millions(costs):
        return [f"{cost / 1e6:.3f}" for cost in costs]

    def distance(results):
        return [f"{abs(r.cost / m.cost - 1):.0e}" for r, m in zip(results, mm1, strict=True)]

    full = [(np.abs(r.flow_kw) > gw * GW - 10).sum() for r, gw in zip(exact, LINES_GW, strict=True)]
    rows = [
        *([f"Paper, {name}", *(f"{c:.2f}" for c in costs)] for name, costs in PAPER.items()),
        ["MM1", *millions(result.cost for result in mm1)],
        ["Exact", *millions(result.cost for result in exact)],
        ["MM3 before repair", *millions(result.cost_before_cuts for result in mm3)],
        ["MM4 before repair", *millions(result.cost_before_cuts for result in mm4)],
        ["Hours congested", *full],
        ["Cuts to repair MM3", *(result.cuts_added for result in mm3)],
        ["Cuts to repair MM4", *(result.cuts_added for result in mm4)],
        ["Exact against MM1, relative", *distance(exact)],
        ["Repaired MM3 against MM1", *distance(mm3)],
        ["Repaired MM4 against MM1", *distance(mm4)],
    ]
    print_table(["Cost, £ million", *(f"{gw} GW" for gw in LINES_GW)], rows)
    for plan in exact[2].plans:
        plan.check()
    print(
        f"Exact took {seconds / len(LINES_GW):.2f} s per capacity, and MM1 on "
        f"{sum(map(len, cells)):,} cells {mm1_seconds / len(LINES_GW):.2f} s. "
        f"All {sum(DEVICES):,} device schedules at {LINES_GW[2]} GW passed the independent check."
    )
    plot(exact)


if __name__ == "__main__":
    main()

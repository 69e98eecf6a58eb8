"""The whole bill of a case, with its batteries and without, recomputed from the schedules."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace

import numpy as np

from gridflockd.control.base.connections import Connections, Support
from gridflockd.control.base.curves import (
    HOUR_MS,
    KW,
    Curve,
    Flags,
    Floats,
    Ints,
    Pieces,
    to_milliwatt,
    to_ms,
)
from gridflockd.control.base.phases import WHOLE, wiring_of
from gridflockd.control.signals.intervals import whole_ms
from gridflockd.offline.case import Case
from gridflockd.offline.charging import NO_STORING, Charging, Storing
from gridflockd.offline.score import score
from gridflockd.offline.sites import month_of

_OVERLOAD_KW = 2e-3
_TITLES = {
    "without": "Without batteries",
    "with": "With batteries",
    "hindsight_without": "In hindsight, without",
    "hindsight_with": "In hindsight, with",
}


@dataclass(frozen=True)
class Bill:
    """docs/concepts/batteries.md defines each."""

    cost: float | None
    peak_kw: float
    shortfall_kwh: float
    discharged_kwh: float
    over_limit_hours: float
    beyond_bounds_kwh: float


def bills_json(bills: Mapping[str, Bill]) -> dict[str, object]:
    figures = {
        name: {key: value and round(value, 6) for key, value in asdict(bill).items()}
        for name, bill in bills.items()
    }
    return {"batteries": figures | {"saving": saving(bills)}} if bills else {}


def saving(bills: Mapping[str, Bill], prefix: str = "") -> float | None:
    before, after = bills[f"{prefix}without"].cost, bills[f"{prefix}with"].cost
    return None if before is None or after is None else round(before - after, 6)


def bill_rows(bills: Mapping[str, Bill]) -> list[list[str]]:
    """A table with its header."""
    rows = [["", "Bill", "Peak kW", "Shortfall kWh", "Discharged kWh", "Hours over a limit"]]
    for name, bill in bills.items():
        cost = "" if bill.cost is None else f"{bill.cost:z,.2f}"
        figures = (bill.peak_kw, bill.shortfall_kwh, bill.discharged_kwh, bill.over_limit_hours)
        rows.append([_TITLES[name], cost, *(f"{figure:z,.1f}" for figure in figures)])
    return [list(row) for row in zip(*(c for c in zip(*rows, strict=True) if c[1]), strict=True)]


def bill_verdict(bills: Mapping[str, Bill]) -> str:
    before, after, saved = bills["without"], bills["with"], saving(bills)
    if saved is None:
        words = f"Batteries take the peak from {before.peak_kw:,.1f} to {after.peak_kw:,.1f} kW"
    else:
        words = f"Batteries make the bill {abs(saved):,.2f} {'higher' if saved < 0 else 'lower'}"
    if (more_kwh := before.shortfall_kwh - after.shortfall_kwh) >= 0.05:
        return f"{words}, with {more_kwh:,.1f} kWh more for the cars."
    best = saving(bills, "hindsight_") if "hindsight_with" in bills else None
    return words + (
        f", {saved / best:.1%} of what hindsight saves." if saved and best and best > 0 else "."
    )


def bill(case: Case, charging: Charging, storing: Storing = NO_STORING) -> Bill:
    cars, drawn, fed = (_pieces(case, each) for each in (charging, *storing))
    stores, nodes = list(case.settings.batteries.values()), _nodes(case)
    signed, edges = Pieces.join(drawn, -fed), whole_ms(case.surroundings.edges_s)
    load = _load(case, cars, signed)
    times = np.unique(np.concatenate([edges, load.start, load.end]))
    over = _over_import(case, times, cars, nodes, drawn, fed) | _over_export(case, times, load, fed)
    levels = [_levels_kwh(case, index, signed, times) for index in range(len(stores))]
    fed_kwh, cost = fed.energy_kwh(len(stores)), _energy_cost(case, times, load)
    if (peak_cost := _peak_cost(case, load)) is not None:
        cost = (cost or 0.0) + peak_cost
    beyond_kwh = 0.0
    for battery, node, level, kwh in zip(stores, nodes.tolist(), levels, fed_kwh, strict=True):
        least_kwh = min(battery.min_kwh, level[0])
        beyond_kwh = max(beyond_kwh, least_kwh - level.min(), level.max() - battery.capacity_kwh)
        if cost is not None:
            gained = (level[-1] - level[0]) * (mean_price(case, node) or 0)
            cost += battery.wear_per_kwh * kwh - gained
    return Bill(
        cost=None if cost is None else float(cost),
        peak_kw=float(load.mean_kw(times).max()),
        shortfall_kwh=score(case, charging).shortfall_kwh,
        discharged_kwh=float(fed_kwh.sum()),
        over_limit_hours=float(np.diff(times)[over].sum() / HOUR_MS),
        beyond_bounds_kwh=float(beyond_kwh),
    )


def _pieces(case: Case, charging: Charging) -> Pieces:
    session, start_s, end_s, power_kw = charging
    pieces = Pieces(session, whole_ms(start_s), whole_ms(end_s), to_milliwatt(power_kw))
    return pieces.clip(to_ms(case.start_s), to_ms(case.end_s))


def _nodes(case: Case) -> Ints:
    node_of = case.signals.tree.node_of
    return np.array([node_of[each.site] for each in case.settings.batteries.values()], np.int64)


def _load(case: Case, cars: Pieces, signed: Pieces) -> Pieces:
    """All of it, by node."""
    edges = whole_ms(case.surroundings.edges_s)
    return Pieces.join(
        cars.owned_by(case.circuits.nodes[cars.owner]),
        signed.owned_by(_nodes(case)[signed.owner]),
        case.signals.demands.expected(edges).clip(edges.item(0), edges.item(-1)),
    )


def _below(case: Case, load: Pieces, node: int) -> Pieces:
    tree = case.signals.tree
    return load[tree.below(np.arange(tree.size) == node)[load.owner]]


def _bill_of(case: Case) -> Ints:
    tree = case.signals.tree
    return tree.nearest(case.signals.billed) % tree.size


def _energy_cost(case: Case, times: Ints, load: Pieces) -> float | None:
    edges, bill_of, costs = whole_ms(case.surroundings.edges_s), _bill_of(case), []
    quotes, slot = case.signals.tariffs.quotes(edges), edges.searchsorted(times[:-1], "right") - 1
    for node in np.unique(bill_of).tolist():
        price, export_price = quotes.of(node).price, quotes.of(node).export_price
        if price is not None:
            kwh = load[bill_of[load.owner] == node].mean_kw(times) * np.diff(times) / HOUR_MS
            earned = price if export_price is None else export_price
            costs.append(float(kwh @ np.where(kwh > 0, price[slot], earned[slot])))
    return sum(costs) if costs else None


def mean_price(case: Case, node: int) -> float | None:
    """What a kWh counts for that a battery is left with."""
    edges = whole_ms(case.surroundings.edges_s)
    price = case.signals.tariffs.quotes(edges).of(_bill_of(case).item(node)).price
    return None if price is None else float(np.average(price, weights=np.diff(edges)))


def peaks_with_batteries_kw(
    case: Case, charging: Charging, storing: Storing, node: int
) -> dict[str, float]:
    """A node's highest mean load in each month, over the time that these schedules span."""
    starts_s, ends_s = (np.concatenate([each[k] for each in (charging, *storing)]) for k in (1, 2))
    if not len(starts_s):
        return {}
    cars, drawn, fed = (_pieces(case, each) for each in (charging, *storing))
    load = _load(case, cars, Pieces.join(drawn, -fed))
    return _peaks_kw(case, load, node, starts_s.min(), ends_s.max())


def _peaks_kw(
    case: Case, load: Pieces, node: int, start_s: float, end_s: float
) -> dict[str, float]:
    site = case.signals.tree.name(node)
    window_s, so_far_kw = (
        case.settings.peak_window_s(site),
        case.settings.connection(site).peak_so_far_kw,
    )
    edges_s = np.arange(start_s // window_s, -(-end_s // window_s) + 1) * window_s
    peaks_kw = defaultdict(float, {month_of(case, case.start_s): so_far_kw or 0.0})
    means_kw = _below(case, load, node).mean_kw(whole_ms(edges_s))
    for moment_s, mean_kw in zip(edges_s.tolist(), means_kw.tolist(), strict=False):
        month = month_of(case, moment_s)
        peaks_kw[month] = max(peaks_kw[month], mean_kw)
    return peaks_kw


def _peak_cost(case: Case, load: Pieces) -> float | None:
    costs = [
        each.peak_price * sum(_peaks_kw(case, load, node, case.start_s, case.end_s).values())
        for node, each in enumerate(case.settings.connections)
        if each.peak_price
    ]
    return sum(costs) if costs else None


def _levels_kwh(case: Case, index: int, signed: Pieces, times: Ints) -> Floats:
    """What one battery holds at each of the times."""
    battery = list(case.settings.batteries.values())[index]
    kwh = signed[signed.owner == index].mean_kw(times) * np.diff(times) / HOUR_MS
    efficiency = battery.efficiency or case.settings.efficiency
    return np.append(battery.stored_kwh, np.minimum(kwh * efficiency, kwh / efficiency)).cumsum()


def _over_import(
    case: Case, times: Ints, cars: Pieces, nodes: Ints, drawn: Pieces, fed: Pieces
) -> Flags:
    """Between which times devices take more than other demand and the discharges leave."""
    tree, stores = case.signals.tree, case.settings.batteries.values()
    wiring = np.array([wiring_of(each.phases) for each in stores], dtype=np.int64)
    rated = to_milliwatt(np.array([each.power_kw for each in stores]))
    chargers = Connections.of(
        tree, case.circuits.nodes, case.wiring, to_milliwatt(case.sessions.power_kw)
    )
    load = Pieces.join(
        chargers.spread(cars), Connections.of(tree, nodes, wiring, rated).spread(drawn)
    )
    support = Curve.of(Support(nodes, wiring, rated, fed).spread(tree))
    excess = (
        Curve.of(load).beyond(case.signals.bare_room.combine(support, np.add).positive()).pieces()
    )
    scale = np.where(excess.owner < tree.size, 1, WHOLE)
    excess = excess[excess.power > _OVERLOAD_KW * KW * scale]
    return replace(excess, power=0 * excess.power + KW).mean_kw(times) > 0.5


def _over_export(case: Case, times: Ints, load: Pieces, fed: Pieces) -> Flags:
    """Between which times a discharge adds to an export that is beyond a limit."""
    over = np.zeros(len(times) - 1, dtype=bool)
    for node, connection in enumerate(case.settings.connections):
        if (limit_kw := connection.export_limit_kw) is not None:
            over |= _below(case, load, node).mean_kw(times) < -limit_kw - _OVERLOAD_KW
    return over & (fed.mean_kw(times) > _OVERLOAD_KW)

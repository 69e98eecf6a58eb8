"""What charging costs at each site, and how near it comes to the sites' limits."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
from numpy.typing import NDArray

from gridflockd.control.base.curves import KW, to_ms
from gridflockd.control.base.phases import LINES
from gridflockd.control.base.sites import CURRENTS
from gridflockd.control.signals.intervals import whole_ms
from gridflockd.files.numbers import Floats
from gridflockd.offline.case import Case
from gridflockd.offline.charging import Charging

_OVERLOAD_KW = 1e-4


@dataclass(frozen=True)
class SiteScore:
    """Of a site and those below it. docs/reference/files.md defines each."""

    drawn_kwh: float
    cost: float | None
    peak_kw: float
    peak_cost: float | None
    headroom_a: list[float] | None

    def as_json(self) -> dict[str, object]:
        figures = asdict(self).items()
        return {name: value and (np.round(value, 6) + 0.0).tolist() for name, value in figures}


def site_rows(sites: Mapping[str, SiteScore]) -> list[list[str]]:
    """A table with its header, without the columns that no site has a figure for."""
    rows = [["Site", "kWh", "Cost", "Peak kW", "Peak cost", "Least headroom A"]]
    for name, site in sites.items():
        figures = (site.drawn_kwh, site.cost, site.peak_kw, site.peak_cost)
        lines = " / ".join(f"{each:z.1f}" for each in site.headroom_a or ())
        rows.append([name, *("" if each is None else f"{each:z,.2f}" for each in figures), lines])
    columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
    return [list(row) for row in zip(*columns, strict=True)]


def session_costs(case: Case, charging: Charging) -> Floats:
    """What each session adds to its bill; NaN where that has no price.

    Power that would otherwise be exported costs the export price, which the sessions that draw at
    that moment share.
    """
    tree, edges_s, billed = case.signals.tree, case.surroundings.edges_s, case.signals.billed
    quotes, bill_of = (
        case.signals.tariffs.quotes(whole_ms(edges_s)),
        tree.nearest(billed) % tree.size,
    )
    own_kw = case.signals.demands.loads.expected.at(to_ms(case.start_s), tree.size) / KW
    other_kw = np.bincount(bill_of, own_kw, tree.size)
    bills, costs = bill_of[case.circuits.nodes], np.full(len(case.sessions), np.nan)
    for bill in np.unique(bills).tolist():
        if (price := quotes.of(bill).price) is None:
            continue
        mine = charging.weighted(bills == bill)
        times_s, drawn_kw = mine.load(edges_s)
        slot = np.clip(edges_s.searchsorted(times_s[:-1], side="right") - 1, 0, len(price) - 1)
        rate = price[slot]
        if (export_price := quotes.of(bill).export_price) is not None:
            fleets_kw = case.surroundings.demand_kw[slot] - other_kw[billed].sum()
            surplus_kw = np.clip(-(other_kw[bill] if billed[bill] else fleets_kw), 0, drawn_kw)
            rate = rate + (export_price[slot] - rate) * surplus_kw / np.maximum(drawn_kw, 1e-12)
        per_kw = np.append(0.0, np.cumsum(rate * np.diff(times_s) / 3600))
        paid = per_kw[times_s.searchsorted(mine.end_s)] - per_kw[times_s.searchsorted(mine.start_s)]
        costs[bills == bill] = np.bincount(mine.session, paid * mine.power_kw, len(costs))[
            bills == bill
        ]
    return costs


def monthly_peaks_kw(case: Case, charging: Charging, node: int) -> dict[str, float]:
    """A site's highest mean load in each month that has any charging. The first month of the case
    starts from `peak_so_far_kw`."""
    tree, name = case.signals.tree, case.signals.tree.names[node]
    mine = charging.weighted(_inside(case, node))
    peaks = defaultdict(
        float, {month_of(case, case.start_s): case.settings.sites[name].peak_so_far_kw or 0.0}
    )
    if len(mine.session):
        window_s = case.settings.peak_window_s(name)
        first, last = mine.start_s.min() // window_s, -(-mine.end_s.max() // window_s)
        edges_s = np.arange(first, last + 1) * window_s
        demand_kw = case.signals.at(to_ms(case.start_s))[1][tree.node_of[name]] / KW
        for start_s, mean_kw in zip(edges_s.tolist(), mine.mean_kw(edges_s).tolist(), strict=False):
            if mean_kw > 0:
                month = month_of(case, start_s)
                peaks[month] = max(peaks[month], mean_kw + demand_kw)
    return peaks


def month_of(case: Case, moment_s: float) -> str:
    return f"{datetime.fromtimestamp(moment_s, ZoneInfo(case.settings.timezone)):%Y-%m}"


def over_a_site_limit(case: Case, charging: Charging, times_s: Floats) -> NDArray[np.bool_]:
    over = np.zeros(len(times_s) - 1, dtype=np.bool_)
    for constraint, (own_times_s, load_kw) in _loads(case, charging).items():
        if (too_much := load_kw > case.circuits.room_kw[constraint] + _OVERLOAD_KW).any():
            index = own_times_s.searchsorted(times_s[:-1], side="right") - 1
            over |= too_much[index.clip(0, len(too_much) - 1)]
    return over


def site_scores(case: Case, charging: Charging) -> dict[str, SiteScore]:
    """Of the sites that have sessions."""
    tree, scores = case.signals.tree, {}
    costs, drawn_kwh = session_costs(case, charging), charging.drawn_kwh(len(case.sessions))
    highest_kw = {each: load[1].max() for each, load in _loads(case, charging).items()}
    for node in tree.above(case.circuits.nodes)[:-1].nonzero()[0].tolist():
        site, inside = case.settings.sites[tree.names[node]], _inside(case, node)
        peaks_kw = monthly_peaks_kw(case, charging, node).values()
        lines = [(CURRENTS.start + line) * tree.size + node for line in range(len(LINES))]
        scores[tree.names[node]] = SiteScore(
            float(drawn_kwh[inside].sum()),
            None if np.isnan(costs[inside]).all() else float(np.nansum(costs[inside])),
            float(max(peaks_kw)),
            None if site.peak_price is None else float(site.peak_price * sum(peaks_kw)),
            None
            if site.limit_a is None
            else [
                float(case.circuits.room_kw[line] - highest_kw.get(line, 0))
                * 1000
                / tree.supply_v.item(node)
                for line in lines
            ],
        )
    return scores


def _inside(case: Case, node: int) -> NDArray[np.bool_]:
    tree = case.signals.tree
    return tree.below(np.arange(tree.size) == node)[case.circuits.nodes]


def _loads(case: Case, charging: Charging) -> dict[int, tuple[Floats, Floats]]:
    """The load on each of the sites' limits, as `Charging.load` gives it."""
    shares: defaultdict[int, dict[int, float]] = defaultdict(dict)
    for row, path in enumerate(case.circuits.paths):
        for constraint, share in path:
            if case.circuits.room_kw[constraint] < np.inf:
                shares[constraint][row] = share
    span_s, rows = np.array([case.start_s, case.end_s]), len(case.sessions)
    return {
        constraint: charging.weighted(np.bincount(list(by_row), list(by_row.values()), rows)).load(
            span_s
        )
        for constraint, by_row in shares.items()
    }

"""The figures by which any charging of a case is judged, all recomputed from the schedules."""

from dataclasses import asdict, dataclass

import numpy as np

from gridflockd.files.numbers import Floats
from gridflockd.offline.case import Case
from gridflockd.offline.charging import Charging, means
from gridflockd.offline.sites import over_a_site_limit, session_costs

# Times are whole milliseconds, so a schedule may miss its target by this much of an hour's charge.
_ROUNDING_H = 2e-5
_OVERLOAD_KW = 1e-4


@dataclass(frozen=True)
class Score:
    """docs/reference/files.md has each. `squared_load` is the flattening objective, in kW² h."""

    requested_kwh: float
    delivered_kwh: float
    shortfall_kwh: float
    cost: float | None
    peak_kw: float
    peak_slot_kw: float
    carbon_kg: float | None
    sessions_short: int
    starts: int
    over_limit_hours: float
    squared_load: float

    def as_json(self) -> dict[str, float | None]:
        return {name: value and round(value, 6) for name, value in asdict(self).items()}


def score(case: Case, charging: Charging) -> Score:
    log, surroundings = case.sessions, case.surroundings
    missing_kwh = log.energy_kwh - charging.drawn_kwh(len(log)) * case.settings.efficiency
    short = missing_kwh > _ROUNDING_H * log.power_kw
    shortfall_kwh, requested_kwh = float(missing_kwh[short].sum()), float(log.energy_kwh.sum())
    edges_s = surroundings.edges_s
    times_s, fleet_kw = charging.load(edges_s)
    slot = np.clip(edges_s.searchsorted(times_s[:-1], side="right") - 1, 0, len(edges_s) - 2)
    hours, demand_kw = np.diff(times_s) / 3600, surroundings.demand_kw[slot]
    slot_kw = slot_load_kw(case, charging)
    cost = carbon_kg = None
    costs = session_costs(case, charging)
    if surroundings.price is not None or not np.isnan(costs).all():
        cost = float(np.nansum(costs))
    if surroundings.carbon is not None:
        carbon_kg = float(surroundings.carbon[slot] * fleet_kw @ hours) / 1000
    overloaded = over_a_site_limit(case, charging, times_s)
    if case.settings.limit_kw is not None:
        overloaded |= fleet_kw > np.maximum(case.settings.limit_kw - demand_kw, 0) + _OVERLOAD_KW
    return Score(
        requested_kwh=requested_kwh,
        delivered_kwh=requested_kwh - shortfall_kwh,
        shortfall_kwh=shortfall_kwh,
        cost=cost,
        peak_kw=float((demand_kw + fleet_kw).max()),
        peak_slot_kw=float(slot_kw.max()),
        carbon_kg=carbon_kg,
        sessions_short=int(short.sum()),
        starts=charging.starts(),
        over_limit_hours=float(hours[overloaded].sum()),
        squared_load=float((demand_kw + fleet_kw) ** 2 @ hours),
    )


def slot_load_kw(case: Case, charging: Charging) -> Floats:
    """The mean of demand plus charging in each slot of the case's grid."""
    edges_s = case.slots_s
    demand_kw = means(case.surroundings.edges_s, case.surroundings.demand_kw, edges_s)
    return demand_kw + charging.mean_kw(edges_s)

"""Plans that reach the kernels which only large fleets, or certain sites, need."""

import numpy as np

import gridflock
from gridflockd.control.base.settings import Settings

_TABULATED_ON_TWO_CORES = 200_000
_SORTED_IN_A_KERNEL = 1000
_SWEPT = 300


def rehearse() -> None:
    gridflock.solve(gridflock.Fleet(0, np.full(_TABULATED_ON_TWO_CORES, 2), 1, 7), [1, 2], 1)
    fleet, horizon = gridflock.Fleet(0, [2, 2, 2], 5, 7), gridflock.Horizon([0, 1, 2], price=[1, 2])
    sites = {"alone": gridflock.Site(5), "shared": gridflock.Site(9)}
    devices, previous = gridflock.Devices([0, 1, 1]), None
    for _ in range(2):
        running = gridflock.Running(previous)
        plan = gridflock.schedule(fleet, horizon, sites=sites, devices=devices, running=running)
        previous = plan.segments
    plan.segments.take(np.zeros(_SORTED_IN_A_KERNEL, np.int64)).total()


def needs_models(settings: Settings) -> bool:
    """Whether a site is sure to need them. They take as long again to compile."""
    return any(
        site.limit_a or site.imbalance_a or site.peak_price for site in settings.sites.values()
    )


def rehearse_models() -> None:
    """Lines, sites' own bills, batteries and circuits of on/off devices."""
    fleet = gridflock.Fleet(0, 4, [26, 13], [11, 3.68])
    devices = gridflock.Devices("site", [11, 3.68], phases=["L1L2L3", "L1"])
    sites, previous = {"site": gridflock.Site(limit_a=17)}, None
    batteries = gridflock.Batteries(0, np.inf, 5, 0, 10, 5, 4, 4, 0.9, site=["site", None])
    for method, stores in (
        ("exact", None),
        ("exact", None),
        ("fallback", None),
        ("exact", batteries),
    ):
        plan = gridflock.schedule(
            fleet,
            gridflock.Horizon([0, 2, 4], price=[-1, 2]),
            sites=sites,
            devices=devices,
            policy=gridflock.Policy(method=method),
            running=gridflock.Running(previous),
            batteries=stores,
        )
        previous, _ = plan.segments, (plan.gap, plan.battery_thresholds)
    many = gridflock.Batteries(0, np.inf, np.full(_SWEPT, 5), 0, 10, 5, 4, 4, 0.9)
    gridflock.schedule(fleet, gridflock.Horizon([0, 2, 4], [0, 900]), batteries=many)

"""Plans that reach the kernels which only large fleets, or certain sites, need."""

import numpy as np

import gridflock

_TABULATED_ON_TWO_CORES = 200_000


def rehearse() -> None:
    gridflock.solve(gridflock.Fleet(0, np.full(_TABULATED_ON_TWO_CORES, 2), 1, 7), [1, 2], 1)
    fleet, horizon = gridflock.Fleet(0, [2, 2, 2], 5, 7), gridflock.Horizon([0, 1, 2], price=[1, 2])
    sites = {"alone": gridflock.Site(5), "shared": gridflock.Site(9)}
    devices, previous = gridflock.Devices([0, 1, 1]), None
    for _ in range(2):
        running = gridflock.Running(previous)
        plan = gridflock.schedule(fleet, horizon, sites=sites, devices=devices, running=running)
        previous = plan.segments

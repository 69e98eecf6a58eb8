"""Compiles the kernels ahead of the first plan."""

import numpy as np

from gridflockd.control.base.curves import Floats
from gridflockd.control.base.inputs import Registration
from gridflockd.control.base.settings import Settings, SiteSettings
from gridflockd.control.controller import Controller
from gridflockd.control.planning.rehearsal import rehearse
from gridflockd.control.signals.intervals import Intervals


def warm_up() -> None:
    """Run every kernel that a plan may need, so that no device waits for one to compile."""
    rehearse()
    limited = Settings(limit_kw=9, sites={"site": SiteSettings(limit_kw=7)}, min_on_minutes=10)
    now = 1e9
    yesterday, hours = now - 86_400 + 7 * np.arange(1.0, 2000), now + 3600 * np.arange(5.0)
    for settings, site in ((Settings(), None), (limited, "site")):
        controller = Controller(settings, durable=False)
        controller.forecast.learn(yesterday, yesterday + 9000, 0.01, 0.01)
        for turn in range(4):
            for car in range(3):
                stay = ((None, now + 5000 + 3000 * car),)
                registration = Registration(stay, 1 + car, 7, 2 * turn, site, priority=car % 2)
                controller.register(f"{turn} {car}", registration, now + turn)
            if turn == 2:
                prices = Intervals(hours[:-1], hours[1:], hours[1:] % 7)
                controller.signal("price", prices, now + turn)
            if turn == 3 and (job := controller.snapshot(now + turn)):
                controller.plan_failed(job, "a rehearsal of the fallback", now + turn)
            controller.step(now + turn)
        controller.market.constraints(now + turn)()
        controller.market.flexibility(now + turn, None, None)()
    _review(now, hours)


def _review(now: float, hours: Floats) -> None:
    """A car leaves the cheapest hour of a large fleet, and another moves in."""
    controller = Controller(Settings(limit_kw=7, replan_all_devices=0), durable=False)
    controller.signal("price", Intervals(hours[:-1], hours[1:], np.array([4.0, 3, 2, 1])), now)
    for car in range(3):
        controller.register(f"{car}", Registration(((None, hours[-1]),), 6, 7, 2), now)
        controller.step(now)
    controller.unregister("0", now)
    controller.step(now + 900)

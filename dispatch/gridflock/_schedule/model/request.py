"""What a caller tells `schedule`. Times are hours from now."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from numpy.typing import ArrayLike

from gridflock._schedule.model.segments import Segments
from gridflock._schedule.model.steps import Steps

Series = ArrayLike | Steps
"""One number, one number for each slot, or a function that may step at any time."""


@dataclass(frozen=True, eq=False)
class Horizon:
    """The slots, and what holds for the whole fleet in them.

    `edges_h` rises from 0, and slots may differ in length. `limit_kw` bounds the total load (this
    demand, every site's demand and the fleet) at every instant. Without `price` the objective is
    the flattest total load. `export_price` is earned for the part of the total load below zero.
    `expected_kw` is forecast load: it enters the objective, but no limit.
    """

    edges_h: ArrayLike
    demand_kw: Series = 0.0
    limit_kw: Series | None = inf
    price: Series | None = None
    export_price: Series | None = None
    expected_kw: Series = 0.0


@dataclass(frozen=True, eq=False)
class Site:
    """A circuit, garage or feeder. Its own other demand also counts in all its ancestors."""

    limit_kw: Series | None = inf
    parent: str | None = None
    demand_kw: Series = 0.0


@dataclass(frozen=True, eq=False)
class Devices:
    """What a fleet does not say about its devices. Each field is one value or one per device.

    `site` holds names (None for no site) or positions in `sites` (-1 for no site). A higher
    `priority` is served first. `efficiency` is the share of drawn energy that is stored.
    """

    site: ArrayLike | Sequence[str | None] | None = None
    min_power_kw: ArrayLike = 0.0
    priority: ArrayLike = 0
    efficiency: ArrayLike = 1.0


@dataclass(frozen=True)
class Policy:
    """How to choose among schedules.

    `tie_break` is `flattest` or `earliest`. `method` is one of `solve`, or `fallback`: earliest
    departure first within every limit, with no optimiser.
    """

    tie_break: str = "flattest"
    min_on_h: float = 0.0
    min_off_h: float = 0.0
    method: str = "exact"
    ramp_kw: float | None = None
    peak_price: float | None = None


@dataclass(frozen=True, eq=False)
class Running:
    """What is going on as the horizon starts, in the rows of the present fleet.

    `segments` is the previous schedule (see `Segments.take`), `power_kw` each device's setpoint
    just before now, and `since_h` the time since it last switched on or off. `previous_kw` and
    `peak_so_far_kw` are total loads, for a ramp limit and a peak price.
    """

    segments: Segments | None = None
    power_kw: ArrayLike | None = None
    since_h: ArrayLike = inf
    previous_kw: float | None = None
    peak_so_far_kw: float = 0.0

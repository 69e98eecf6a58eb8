"""What a caller tells `schedule`. Times are hours from now."""

from collections.abc import Sequence
from dataclasses import dataclass
from math import inf

from numpy.typing import ArrayLike

from gridflock._schedule.model.segments import Segments
from gridflock._schedule.model.steps import Steps

Series = ArrayLike | Steps
"""One number, one number for each slot, or a function that may step at any time."""
PerLine = float | Steps | Sequence[Series]
"""One number or one `Steps` for every line, or three series: L1, L2 and L3."""


@dataclass(frozen=True, eq=False)
class Horizon:
    """The slots, and what holds for the whole fleet in them.

    `edges_h` rises from 0, and slots may differ in length. `limit_kw` bounds the total load (this
    demand, every site's demand and the fleet) at every instant. Without `price` the objective is
    the flattest total load. `export_price` is earned for the part of the total load below zero.
    `expected_kw` is forecast load: it enters the objective, but no limit. Batteries keep the total
    load above minus `export_limit_kw`.
    """

    edges_h: ArrayLike
    demand_kw: Series = 0.0
    limit_kw: Series | None = inf
    price: Series | None = None
    export_price: Series | None = None
    expected_kw: Series = 0.0
    export_limit_kw: Series | None = None


@dataclass(frozen=True, eq=False)
class Site:
    """A circuit, garage or feeder. Its own other demand also counts in all its ancestors.

    `limit_a` bounds the current on each line, and `imbalance_a` how far one line is above another.
    `demand_a` is the other demand on each line; without it `demand_kw` is spread evenly.
    `voltage_v` is to neutral: the parent's unless given, and 230 at the top.

    With `price`, `export_price`, `peak_price` or `flat` the site has a bill of its own.
    `peak_price` is charged per kW by which a mean over `peak_window_h` exceeds `peak_so_far_kw`.
    The present window began `peak_elapsed_h` ago, and `peak_elapsed_kwh` have flowed in it.
    """

    limit_kw: Series | None = inf
    parent: str | None = None
    demand_kw: Series = 0.0
    limit_a: PerLine | None = None
    demand_a: PerLine | None = None
    voltage_v: float | None = None
    imbalance_a: PerLine | None = None
    price: Series | None = None
    export_price: Series | None = None
    peak_price: float | None = None
    peak_so_far_kw: float = 0.0
    peak_window_h: float = 0.25
    peak_elapsed_h: float = 0.0
    peak_elapsed_kwh: float = 0.0
    flat: bool = False
    expected_kw: Series = 0.0
    export_limit_kw: Series | None = None


@dataclass(frozen=True, eq=False)
class Devices:
    """What a fleet does not say about its devices. Each field is one value or one per device.

    `site` holds names (None for no site) or positions in `sites` (-1 for no site). A higher
    `priority` is served first. `efficiency` is the share of drawn energy that is stored.
    `phases` names the lines that a device loads: "L1", "L1L2", "L1L2L3", "L1-L2" (between two
    lines) and so on, or None if they are unknown.
    """

    site: ArrayLike | Sequence[str | None] | None = None
    min_power_kw: ArrayLike = 0.0
    priority: ArrayLike = 0
    efficiency: ArrayLike = 1.0
    phases: ArrayLike | Sequence[str | None] | None = None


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

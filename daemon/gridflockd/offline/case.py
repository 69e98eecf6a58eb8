"""A log of sessions together with everything that surrounds it."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gridflockd.control.base.connections import Connections
from gridflockd.control.base.curves import KW, UNLIMITED, to_milliwatt, to_ms
from gridflockd.control.base.phases import WHOLE, wiring_of
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.times import format_time
from gridflockd.control.signals.intervals import Intervals
from gridflockd.control.signals.signals import Signals
from gridflockd.files.numbers import Floats
from gridflockd.files.session_log import MAX_STAY_DAYS, Sessions

MAX_SLOTS = 2_000_000


class Surroundings(NamedTuple):
    """Signals with their gaps filled, on slots that are cut wherever the price or demand steps."""

    edges_s: Floats
    demand_kw: Floats
    price: Floats | None
    carbon: Floats | None


class Circuits(NamedTuple):
    """The constraints of `control/base/sites.py`: each node's power, and its lines' currents.

    `paths` has for each session the constraints that it loads, and with what share of its power.
    `room_kw` is what each leaves for charging. The fleet's power is at `top`, and its room changes
    with the demand, so it has none here.
    """

    nodes: NDArray[np.int64]
    paths: list[list[tuple[int, float]]]
    room_kw: list[float]
    top: int

    def rooms_kw(self, top_kw: float) -> list[float]:
        return [*self.room_kw[: self.top], top_kw, *self.room_kw[self.top + 1 :]]


@dataclass(frozen=True)
class Case:
    """`intervals` are the signals by name. `earlier` sessions are only there to learn from."""

    settings: Settings
    sessions: Sessions
    intervals: Mapping[str, Intervals]
    earlier: Sessions | None = None

    def __post_init__(self) -> None:
        """Files take the place of feeds and meters, so none of those is missed."""
        settings = self.settings
        sites = {
            name: site.model_copy(update={"meter": None}) if site.meter else site
            for name, site in settings.sites.items()
        }
        unfed = settings.model_copy(update={"feeds": {}, "meter": None, "sites": sites})
        object.__setattr__(self, "settings", unfed)

    def without_batteries(self) -> "Case":
        if not self.settings.batteries:
            return self
        return replace(self, settings=self.settings.model_copy(update={"batteries": {}}))

    @cached_property
    def start_s(self) -> float:
        return float(self.sessions.arrival_s[0]) if len(self.sessions) else 0.0

    @cached_property
    def end_s(self) -> float:
        return float(self.sessions.departure_s.max(initial=self.start_s + 1))

    @cached_property
    def signals(self) -> Signals:
        signals = Signals(self.settings)
        for name, intervals in self.intervals.items():
            signals.update(name, intervals)
        return signals

    @cached_property
    def surroundings(self) -> Surroundings:
        """From the first arrival to the last departure, as the controller would see them."""
        conditions = self.signals.conditions(self.start_s, self.end_s)
        demand = self.intervals.get("demand")
        steps_s = np.concatenate(demand[:2]) if demand else np.zeros(0)
        steps_ms = np.rint(np.clip(steps_s, self.start_s, self.end_s) * 1000).astype(np.int64)
        edges_ms = np.union1d(conditions.edges_ms, steps_ms)
        slot = conditions.edges_ms.searchsorted(edges_ms[:-1], side="right") - 1
        price, carbon = (s if s is None else s[slot] for s in (conditions.price, conditions.carbon))
        return Surroundings(edges_ms / 1000, self.signals.demand_kw(edges_ms), price, carbon)

    @cached_property
    def slots_s(self) -> Floats:
        """The edges of the slots on the clock's grid, which signals do not cut."""
        slot_s = self.settings.slot_s
        grid_s = np.arange(self.start_s // slot_s, -(-self.end_s // slot_s) + 1) * slot_s
        return np.clip(grid_s, self.start_s, self.end_s)

    @cached_property
    def circuits(self) -> Circuits:
        tree, log = self.signals.tree, self.sessions
        nodes = np.array([tree.node_of.get(name, tree.root) for name in log.site], dtype=np.int64)
        scale = np.where(np.arange(tree.constraints) < tree.size, 1, WHOLE)
        paths: list[list[tuple[int, float]]] = [[] for _ in log.site]
        connections = Connections.of(tree, nodes, self.wiring, to_milliwatt(log.power_kw))
        for above, coefficient in connections.layers:
            shares = (coefficient / scale[above]).tolist()
            for row in (above >= 0).nonzero()[0].tolist():
                paths[row].append((above.item(row), shares[row]))
        room = self.signals.rooms_at(to_ms(self.start_s))
        room_kw = np.where(room < UNLIMITED // 2, room / scale / KW, np.inf)
        room_kw[tree.root] = np.inf
        return Circuits(nodes, paths, room_kw.tolist(), tree.root)

    @cached_property
    def wiring(self) -> NDArray[np.int64]:
        known = {phases: wiring_of(phases) for phases in set(self.sessions.phases)}
        return np.array([known[phases] for phases in self.sessions.phases], dtype=np.int64)

    @property
    def wanted_kwh(self) -> Floats:
        """The energy that each session has to draw, losses included."""
        return self.sessions.energy_kwh / self.settings.efficiency

    @cached_property
    def stated(self) -> tuple[Floats, Floats]:
        """The departures and energies that drivers gave on arrival. Where the log has none that
        could have been registered, they are the true ones."""
        log = self.sessions
        stay_s = log.stated_departure_s - log.arrival_s
        known = (stay_s >= 1) & (stay_s <= MAX_STAY_DAYS * 86_400)
        energy_kwh = np.where(log.stated_energy_kwh >= 0, log.stated_energy_kwh, log.energy_kwh)
        return (
            np.where(known, log.stated_departure_s, log.departure_s),
            np.minimum(energy_kwh, self.settings.max_energy_kwh),
        )

    def gaps(self) -> list[str]:
        """A sentence for each signal that does not cover the sessions."""
        warnings = []
        for name, (start_s, end_s, _) in self.intervals.items():
            inside_s = np.diff(np.clip([start_s, end_s], self.start_s, self.end_s), axis=0).sum()
            missing_h = (self.end_s - self.start_s - inside_s) / 3600
            if not len(self.sessions):
                continue
            if inside_s == 0:
                warnings.append(
                    f"the {name} file covers none of the sessions' time, from "
                    f"{format_time(self.start_s)}; every value is a rough estimate"
                )
            elif missing_h > 1e-6:
                warnings.append(
                    f"the {name} is not known for {missing_h:,.2f} of the "
                    f"{(self.end_s - self.start_s) / 3600:,.2f} hours, and is estimated there"
                )
        return warnings

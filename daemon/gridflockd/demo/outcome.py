"""Energy, cost and peak, worked out from what cars drew, instant by instant."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gridflockd.control.base.curves import Floats
from gridflockd.demo.cars import Draw, Stay

READY_WITHIN_KWH = 0.01


@dataclass(frozen=True)
class Curve:
    """`values[k]` holds over the k-th step after `start_s`."""

    start_s: float
    step_s: float
    values: Floats

    @property
    def edges_s(self) -> Floats:
        return self.start_s + self.step_s * np.arange(len(self.values) + 1, dtype=np.float64)

    def at(self, times_s: Floats) -> Floats:
        return self.values[np.searchsorted(self.edges_s, times_s, side="right") - 1]


@dataclass(frozen=True)
class Outcome:
    """`load_kw` is the total load, other demand included, between consecutive `edges_s`."""

    ready: int
    energy_kwh: float
    cost: float | None
    edges_s: Floats
    load_kw: Floats

    @property
    def peak_kw(self) -> float:
        return float(self.load_kw.max())

    def hours_above(self, limit_kw: float) -> float:
        return float(np.diff(self.edges_s)[self.load_kw > limit_kw + 1e-6].sum() / 3600)


def measure(
    stays: Sequence[Stay], drawn: Sequence[Sequence[Draw]], demand: Curve, price: Curve | None
) -> Outcome:
    """`drawn[j]` belongs to `stays[j]`. The price steps only where the demand does."""
    start_s, end_s, power_kw = np.array([draw for car in drawn for draw in car]).reshape(-1, 3).T
    edges_s = np.unique(np.concatenate([start_s, end_s, demand.edges_s]))
    change_kw = np.zeros(len(edges_s))
    np.add.at(change_kw, np.searchsorted(edges_s, start_s), power_kw)
    np.subtract.at(change_kw, np.searchsorted(edges_s, end_s), power_kw)
    fleet_kw = np.cumsum(change_kw)[:-1]
    energy_kwh = fleet_kw * np.diff(edges_s) / 3600
    ready = sum(
        sum(draw.energy_kwh for draw in car) >= stay.energy_kwh - READY_WITHIN_KWH
        for stay, car in zip(stays, drawn, strict=True)
    )
    cost = None if price is None else float(energy_kwh @ price.at(edges_s[:-1]))
    load_kw = fleet_kw + demand.at(edges_s[:-1])
    return Outcome(ready, float(energy_kwh.sum()), cost, edges_s, load_kw)

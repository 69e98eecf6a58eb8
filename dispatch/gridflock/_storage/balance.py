"""Sweeping batteries, and other load that can move, until their bill is proven near its best."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from gridflock._kernel import Floats
from gridflock._storage.sweeps import Supply, answer, grid_energy, possible_gain, sweep
from gridflock._storage.units import Units

NEAR = 3e-6
"""The relative gap at which sweeping stops."""
_MOST_SWEEPS = 200
_MOST_ANSWERS = 1_000_000
_FEWEST_SWEEPS = 20
_STEEP = 100.0

Follower = Callable[[Floats], Floats]
"""Returns the power of other movable load that makes the total flattest, given this demand."""


@dataclass(frozen=True, eq=False)
class Objective:
    """Half the squared total load without prices. `export_price` is at most `price`."""

    hours: Floats
    other_kw: Floats
    price: Floats | None = None
    export_price: Floats | None = None
    target_kw: Floats | None = None
    """The batteries' power to follow, which outweighs the rest; NaN in a slot without."""

    def levels(self, load_kw: Floats) -> Floats:
        """The objective's slope at this total load."""
        if self.price is None or self.export_price is None:
            return load_kw
        return np.where(load_kw < 0, self.export_price, self.price)

    def size(self, load_kw: Floats) -> float:
        """Of the terms, with the batteries or without. A gap is measured against it."""
        sizes = [self.hours @ np.abs(self.levels(kw) * kw) for kw in (load_kw, self.other_kw)]
        return max(float(max(sizes)) / (2 if self.price is None else 1), 1e-9)

    def above_tangent(self, load_kw: Floats, levels: Floats) -> float:
        """By how much the objective at this load is above its tangent with these slopes."""
        apart = self.levels(load_kw) - levels
        return float(self.hours @ (apart**2 / 2 if self.price is None else apart * load_kw))


@dataclass(frozen=True, eq=False)
class Balance:
    drawn_kwh: Floats
    """(batteries, slots) at the grid side."""
    levels: Floats
    excess: float
    """No plan of the batteries has an objective lower by more than this."""


def balance(units: Units, objective: Objective, follower: Follower | None = None) -> Balance:
    """A follower is last asked for its power just before this returns, unless prices are fixed."""
    change = np.zeros((len(units.stored_kwh), len(objective.hours)))
    price, export = objective.price, objective.export_price
    linear = price is not None and (export is None or np.array_equal(price, export))
    if price is not None and linear and objective.target_kw is None:
        answer(units, price, change)
        grid_energy(units, change)
        return Balance(change, price, 0.0)
    supply, load = _supply(units, objective), objective.other_kw.copy()
    if objective.target_kw is not None:
        supply = _aimed(units, supply, objective.other_kw + objective.target_kw)
    followed = np.zeros(len(load))
    for turn in range(min(max(_MOST_ANSWERS // max(len(change), 1), _FEWEST_SWEEPS), _MOST_SWEEPS)):
        gain, levels = sweep(units, supply, change, load, turn == 0)
        if follower is not None:
            moved = follower(_levels(supply, load) / supply.slope - followed) - followed
            load, followed = load + moved, followed + moved
        kink = objective.above_tangent(load, levels) if objective.target_kw is None else 0.0
        if turn > 0 and gain + kink <= NEAR * objective.size(load):
            break
        supply = supply._replace(base=np.where(np.isfinite(supply.lowest), levels, supply.base))
    excess = max(possible_gain(units, levels, change), 0.0) + kink
    grid_energy(units, change)
    return Balance(change, levels, excess)


def _supply(units: Units, objective: Objective) -> Supply:
    """The step from export to import price is made a ramp, whose middle then follows the prices.

    That is the method of multipliers. At the step itself, no battery could gain by moving alone.
    """
    price, export, none = objective.price, objective.export_price, np.zeros(len(objective.hours))
    if price is None or export is None:
        return Supply(none, none + 1.0, none - np.inf, none + np.inf)
    slope = (price - export).max() / _power_kw(units)
    return Supply((price + export) / 2, none + slope, export, price)


def _aimed(units: Units, supply: Supply, load_kw: Floats) -> Supply:
    """Where a total load is wanted, the price rises steeply through its usual value there."""
    aimed, usual = ~np.isnan(load_kw), _levels(supply, np.nan_to_num(load_kw))
    slope = _STEEP * max(np.abs(usual).max() / _power_kw(units), supply.slope.max(), 1e-9)
    steep: list[Floats | float] = [usual - slope * load_kw, slope, -np.inf, np.inf]
    return Supply(*(np.where(aimed, new, old) for new, old in zip(steep, supply, strict=True)))


def _power_kw(units: Units) -> float:
    return max(float(units.charge_kw.sum() + units.discharge_kw.sum()) / 2, 1e-3)


def _levels(supply: Supply, load_kw: Floats) -> Floats:
    levels: Floats = (supply.base + supply.slope * load_kw).clip(supply.lowest, supply.highest)
    return levels

"""The fleet problem when a ramp limit or a peak charge ties the slots together.

cvxpy sees one variable for each slot, under the reduced constraints found so far. Its profile is
then projected onto what the fleet can deliver under its sites' limits. The chain of that projection
holds the constraints that the profile breaks most, and these are added until it breaks none.
"""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy import sparse

from gridflock._kernel import Floats, Ints
from gridflock._model.coupling import Coupling
from gridflock._model.solvers import INTERIOR, Face
from gridflock._schedule.model.task import Task
from gridflock._schedule.optimum.costs import in_order, levels_of
from gridflock._schedule.optimum.reach import Reach

# Both are shares: of the fleet's energy, and of the spread of the solver's prices.
_BROKEN = 1e-8
_SAME_PRICE = 1e-6
_MOST_ROUNDS = 100


def solve_coupled(
    task: Task, coupling: Coupling, ramp_kw: Floats, reach: Reach, plain: tuple[Floats, Ints]
) -> tuple[Floats, Floats, float]:
    """A deliverable load in kW, its levels, and the share of its energy that may be misplaced.

    `plain` is the optimum without the coupling, and `ramp_kw` the limit of each step.
    """
    hours, slots = task.hours, len(task.hours)
    model = _Model(task, coupling, ramp_kw, plain[0])
    model.add_chain(*plain)
    for turn in (np.arange(slots), np.arange(slots)[::-1]):
        model.add_chain(reach.greedy(turn), turn)
    for _ in range(_MOST_ROUNDS):
        wanted, levels, price = model.solve()
        nearest, level = reach.optimum(in_order(np.zeros(slots, np.int64), -wanted / hours))
        broken = float(np.bincount(level, wanted - nearest).cumsum().max()) / model.total_kwh
        if broken <= _BROKEN or not model.add_chain(nearest, level):
            break
        # The sets that the fleet would fill at the solver's prices are the likeliest to bind next.
        rank = levels_of(np.zeros(slots), price, _SAME_PRICE * float(np.ptp(price)))
        model.add_chain(*reach.optimum(in_order(rank, -wanted / hours)))
    return nearest / hours, levels, max(broken, 0.0)


class _Model:
    """Powers are in units of the fleet's mean power, and hours in those of the mean slot."""

    def __init__(self, task: Task, coupling: Coupling, ramp_kw: Floats, plain_kwh: Floats) -> None:
        self.task, self.coupling, self.ramp_kw = task, coupling, ramp_kw
        self.total_kwh = float(plain_kwh.sum())
        self._unit_kw, self._unit_kwh = self.total_kwh / task.edges[-1], plain_kwh.mean()
        self._hours = task.hours / task.hours.mean()
        self._plain = plain_kwh / task.hours / self._unit_kw
        self._reach = len(self._hours) / self._hours
        """The fleet's whole energy in one slot. Constants beyond it only cost accuracy."""
        self._chains: dict[bytes, tuple[Ints, Floats]] = {}

    def add_chain(self, load_kwh: Floats, level: Ints) -> bool:
        """The levels up to any one take no more than they do in `load_kwh`. False if known."""
        known = level.tobytes() in self._chains
        self._chains[level.tobytes()] = level, np.bincount(level, load_kwh).cumsum()
        return not known

    def solve(self) -> tuple[Floats, Floats, Floats]:
        """The energy per slot, the levels, and the prices that hold all the aims together."""
        task, hours = self.task, self._hours
        power, energy = cp.Variable(len(hours)), cp.Variable(len(hours))
        zero, bounds = self._constraints(energy)
        aims = [self._distance(power, bounds), self._ramp_excess(power, bounds)]
        cost, price_unit = self._cost(power, bounds)
        face = Face(energy - cp.multiply(hours, power), zero, bounds)
        for aim in aims:
            if aim is not None:
                face.minimise(aim)
        if price_unit:
            face.minimise(cost)
        levels = face.price * price_unit
        if task.price is not None and task.policy.tie_break == "earliest":
            face.minimise(hours * np.arange(len(hours)) / len(hours) @ power)
        middle_kw = float(np.median(task.other_kw))
        demand = (task.other_kw - middle_kw) / self._unit_kw
        face.minimise(hours @ cp.square(power) / 2 + hours * demand @ power, INTERIOR)
        if task.price is None:
            levels = face.price * self._unit_kw + middle_kw
        return np.asarray(energy.value) * self._unit_kwh, levels, face.price

    def _constraints(self, energy: Any) -> tuple[list[Any], list[Any]]:
        """Each set of a chain is the one before it and a few more slots, which keeps rows short."""
        slots = np.arange(len(self._hours))
        chains = self._chains.values()
        added = sparse.vstack(
            [sparse.csr_array((slots * 0.0 + 1, (at, slots))) for at, _ in chains]
        )
        most = np.concatenate([most for _, most in chains]) / self._unit_kwh
        inner = np.concatenate([np.arange(len(most))[::-1] > 0 for _, most in chains])
        zero, bounds = [cp.sum(energy) - len(slots)], [-energy]
        if inner.any():
            held = cp.Variable(int(inner.sum()))
            follows = np.append(False, inner[:-1])[inner][1:]
            before = sparse.diags_array(follows * 1.0, offsets=-1, shape=(held.size, held.size))
            zero.append(held - before @ held - added.tocsr()[inner] @ energy)
            bounds.append(held - most[inner])
        return zero, bounds

    def _distance(self, power: Any, bounds: list[Any]) -> Any:
        """From the plain optimum in the slots with a target, which that follows best."""
        if self.task.target_kw is None:
            return None
        followed = np.isfinite(self.task.target_kw).nonzero()[0]
        apart, distance = power[followed] - self._plain[followed], cp.Variable(len(followed))
        bounds += [apart - distance, -apart - distance]
        return self._hours[followed] @ distance

    def _ramp_excess(self, power: Any, bounds: list[Any]) -> Any:
        """|step of demand + step of power| <= ramp + excess."""
        step = self.coupling.steps_kw(self.task.other_kw)
        if not len(step) or np.isinf(self.coupling.ramp_kw):
            return None
        padded = power if self.coupling.previous_kw is None else cp.hstack([np.zeros(1), power])
        change, excess, reach = cp.diff(padded), cp.Variable(len(step)), self._reach.max()
        for sign in (1, -1):
            room = np.clip((self.ramp_kw - sign * step) / self._unit_kw, -reach, reach)
            bounds.append(sign * change - excess - room)
        bounds.append(-excess)
        return cp.sum(excess)

    def _cost(self, power: Any, bounds: list[Any]) -> tuple[Any, float]:
        """The energy's cost and the charge for a higher peak, and the unit of that per kWh."""
        task, hours = self.task, self._hours
        peak_price = self.coupling.peak_price / float(task.hours.mean())
        cost, unit = 0.0, peak_price
        if task.price is not None and task.export_price is not None:
            unit = float(np.abs([task.price, task.export_price]).max()) or peak_price
            cost = hours * task.price / (unit or 1.0) @ power
            if len(sunny := ((task.export_price < task.price) & (task.other_kw < 0)).nonzero()[0]):
                local = cp.Variable(len(sunny))
                surplus = np.minimum(-task.other_kw / self._unit_kw, self._reach)[sunny]
                bounds += [local - power[sunny], local - surplus]
                cost -= (hours * (task.price - task.export_price) / unit)[sunny] @ local
        if peak_price:
            floor_kw = max(self.coupling.peak_so_far_kw, task.other_kw.max())
            free = np.minimum((floor_kw - task.other_kw) / self._unit_kw, self._reach)
            peak = cp.Variable(1)
            bounds += [power - free - peak, -peak]
            cost += peak_price / unit * cp.sum(peak)
        return cost, unit

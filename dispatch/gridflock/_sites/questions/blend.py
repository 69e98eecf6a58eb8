"""The fleet problem over parts that are no polymatroid, by column generation (Dantzig-Wolfe).

Any weighted mean of a part's plans is a plan. A small programme weighs the plans that are known so
far, and its duals are prices at which each part is asked for another. When none has a better one,
the blend is the optimum of the per-device problem. Before that it can already be delivered.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.segments import offsets_of, owners
from gridflock._sites.money import cost_beside_energy
from gridflock._sites.questions.parts import Part
from gridflock._sites.solvers.programme import Programme
from gridflock._sites.terms.bills import Bills
from gridflock._sites.terms.runs import Runs, stacked

_GAIN = 1e-7
"""Less than this share of the size of the terms is rounding."""
_SAME_KW = 1e-7
_ON_TARGET_KW = 1e-4


@dataclass(eq=False)
class _Offers:
    """The known plans of one part, each as its change from the first."""

    part: Part
    runs: list[Runs] = field(default_factory=list)
    change_kw: list[Floats] = field(default_factory=list)
    dearer: list[float] = field(default_factory=list)
    """In the money that no other part can change."""
    weight: Floats = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        planned = self.part.plan.take(self.part.rows)
        self.planned_kw = self.part.drawn_kw(planned)
        self._planned_cost = self._cost(planned, self.planned_kw)
        self.add(planned)

    def add(self, runs: Runs) -> bool:
        """False if the plan is known."""
        drawn = self.part.drawn_kw(runs)
        change, dearer = drawn - self.planned_kw, self._cost(runs, drawn) - self._planned_cost
        if self.runs:
            same = np.abs(np.array(self.change_kw) - change).max(axis=(1, 2)) < _SAME_KW
            if (same & (np.array(self.dearer) < dearer + _SAME_KW)).any():
                return False
        self.runs.append(runs)
        self.change_kw.append(change)
        self.dearer.append(dearer)
        self.weight = np.append(self.weight, float(len(self.runs) == 1))
        return True

    def gain(self, surcharge: Floats, money: bool) -> float:
        """By how much the newest plan is cheaper than the blend."""
        cost = (np.array(self.change_kw) * surcharge).sum(axis=1) @ self.part.own.hours
        cost += money * np.array(self.dearer)
        return float(cost @ self.weight - cost[-1])

    def blended(self) -> Runs:
        """Its runs overlap, so they say only where the load is."""
        used = np.flatnonzero(self.weight > _GAIN).tolist()
        every = stacked([self.runs[k] for k in used])
        plan, member = np.divmod(owners(every.offsets), len(self.part.rows))
        order = member.argsort(kind="stable")
        columns = every.start, every.end, every.power * self.weight[used][plan]
        offsets = offsets_of(np.bincount(member, minlength=len(self.part.rows)))
        return Runs(offsets, *(column[order] for column in columns))

    def _cost(self, runs: Runs, drawn_kw: Floats) -> float:
        part, own = self.part, self.part.own
        energy = own.cost_on(part.bills, own.other_kw[part.bills], drawn_kw).sum()
        return float(energy) + cost_beside_energy(part.layout, part.rows, runs)


class Blend:
    """Changes of the fleet's power from the plan in the `chosen` slots. The others are free."""

    def __init__(
        self, parts: list[Part], bills: Bills, shared: Bools, chosen: Bools, rounds: int
    ) -> None:
        """`shared` marks the bills and slots in which one part's load changes another's price."""
        self._offers, self._rounds = [_Offers(part) for part in parts], rounds
        self._bills, self._shared, self._chosen = bills, shared, chosen
        self._hours = bills.hours[chosen]

    def go_steadiest(self, sign: int, most_kw: float) -> float:
        """To the largest change this way that all chosen slots can hold. Returns it, in kW.

        A blend of charging and discharging loses energy, so `most_kw` keeps it from seeking that.
        """
        master = self._master(money=False)
        rise = master.programme.columns([0.0], most_kw)
        master.programme.put(master.totals, rise, -sign)

        def prices() -> tuple[Floats, float]:
            best = -master.programme.try_minimum(rise, -1.0)
            return master.surcharge(), 1 + best

        self._improve(master, prices)
        return float(master.programme.value[rise[0]])

    def go_nearest(self, change_kw: Floats) -> Floats:
        """To the change with the least squared distance from this one. Returns it."""
        master = self._master(money=False)
        total = master.programme.columns(0 * change_kw - np.inf, np.inf)
        master.programme.put(master.totals, total, -1.0)

        def prices() -> tuple[Floats, float]:
            master.programme.try_level(total, self._hours, -change_kw)
            surcharge = np.zeros(self._shared.shape)
            surcharge[:, self._chosen] = off = master.programme.value[total] - change_kw
            return surcharge * (np.abs(off).max() > _ON_TARGET_KW), 1 + float(self._hours @ off**2)

        self._improve(master, prices)
        return self._change_kw()

    def least_cost(self) -> float:
        """Keep the present change, as cheaply as can be. Returns what it adds to the cost."""
        master, change_kw = self._master(money=True), self._change_kw()
        total = master.programme.columns(change_kw - _SAME_KW, change_kw + _SAME_KW)
        master.programme.put(master.totals, total, -1.0)
        bought, sold, planned = self._add_shared_bills(master)
        hours = self._bills.hours[self._shared.nonzero()[1]]
        prices = self._bills.price[self._shared], -self._bills.export_price[self._shared]
        columns, costs = np.append(bought, sold), np.concatenate(prices * hours)
        dearer = 0.0

        def solve() -> tuple[Floats, float]:
            nonlocal dearer
            own, of_own = master.own_costs()
            lowest = master.programme.try_minimum(np.append(columns, own), np.append(costs, of_own))
            dearer = lowest - float(costs @ planned)
            return master.surcharge(), 1 + abs(dearer)

        self._improve(master, solve)
        return dearer

    def _change_kw(self) -> Floats:
        """Of the present blend, in the chosen slots."""
        changes = (each.weight @ np.sum(each.change_kw, axis=1) for each in self._offers)
        total: Floats = sum(changes, np.zeros(len(self._chosen)))[self._chosen]
        return total

    def plans(self) -> list[tuple[Ints, Runs]]:
        """Each part's rows, and where their load is in the present blend."""
        return [(each.part.rows, each.blended()) for each in self._offers]

    def _master(self, money: bool) -> "_Master":
        return _Master(self._offers, self._bills.hours, self._chosen, self._shared & money, money)

    def _add_shared_bills(self, master: "_Master") -> tuple[Ints, Ints, Floats]:
        """planned + change = bought - sold. Returns those columns, and their planned values."""
        load_kw = self._bills.other_kw.copy()
        for each in self._offers:
            load_kw[each.part.bills] += each.planned_kw
        load_kw, programme = load_kw[self._shared], master.programme
        bought, sold = (programme.columns(0 * load_kw, np.inf) for _ in range(2))
        planned = programme.columns(load_kw, load_kw)
        programme.put(master.bends[self._shared], [planned, bought, sold], [[1.0], [-1.0], [1.0]])
        return bought, sold, np.append(load_kw, -load_kw).clip(0.0)

    def _improve(self, master: "_Master", solve: Callable[[], tuple[Floats, float]]) -> None:
        """`solve` weighs the known plans, and gives its prices and the size of its objective."""
        for left in range(self._rounds, -1, -1):
            master.enter()
            surcharge, size = solve()
            master.read_weights()
            if not left or not (master.money or surcharge.any()):
                return
            gain = 0.0
            for each in self._offers:
                own = surcharge[each.part.bills]
                if each.add(each.part.cheapest(own, master.money)):
                    gain += max(each.gain(own, master.money), 0.0)
            if gain <= _GAIN * size:
                return


class _Master:
    """A column for each known plan. The weights of a part add up to one."""

    def __init__(
        self, offers: list[_Offers], hours: Floats, chosen: Bools, shared: Bools, money: bool
    ) -> None:
        self.programme, self.money = Programme(), money
        self._offers, self._hours, self._chosen = offers, hours, chosen
        self._whole = self.programme.rows(np.ones(len(offers)), 1.0)
        self._columns: list[list[int]] = [[] for _ in offers]
        self.totals = self.programme.rows(np.zeros(chosen.sum()), 0.0)
        """The change in each chosen slot, less what the caller puts there, is zero."""
        self.bends = np.full(shared.shape, -1)
        """The same for each bill and slot that is shared."""
        self.bends[shared] = self.programme.rows(np.zeros(shared.sum()), 0.0)

    def enter(self) -> None:
        """Give the new plans their columns."""
        programme = self.programme
        counts = [len(o.runs) - len(c) for o, c in zip(self._offers, self._columns, strict=True)]
        new = programme.columns(np.zeros(sum(counts)), np.inf)
        programme.put(self._whole.repeat(counts), new)
        shares = np.split(new, np.cumsum(counts)[:-1])
        for each, known, own in zip(self._offers, self._columns, shares, strict=True):
            if len(own):
                change = np.array(each.change_kw[len(known) :])
                change *= np.abs(change) > _SAME_KW / 100
                programme.put(self.totals, own[:, None], change.sum(axis=1)[:, self._chosen])
                programme.put(self.bends[each.part.bills], own[:, None, None], change)
                known += own.tolist()

    def own_costs(self) -> tuple[Ints, Floats]:
        return np.concatenate(self._columns), np.concatenate([o.dearer for o in self._offers])

    def read_weights(self) -> None:
        for each, columns in zip(self._offers, self._columns, strict=True):
            weight = self.programme.value[columns].clip(0.0)
            each.weight = weight / weight.sum()

    def surcharge(self) -> Floats:
        """(bills, slots) what a kWh costs at the last linear optimum, beyond a part's own price."""
        dual = self.programme.dual
        worth = np.where(self.bends < 0, 0.0, dual[self.bends])
        worth[:, self._chosen] += dual[self.totals]
        surcharge: Floats = -worth / self._hours
        return surcharge

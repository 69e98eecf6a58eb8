"""Who pays for what. Each load is on the bill of the nearest site above it that has a tariff."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridflock._kernel import Bools, Floats, Ints
from gridflock._schedule.model.steps import Steps, slot_means, summed
from gridflock._schedule.model.task import Task
from gridflock._sites.terms.given import PeakCharge, Terms
from gridflock._sites.terms.limits import in_and_below

FLEET = 0
"""The bill of every load that no site pays for."""


@dataclass(frozen=True, eq=False)
class Peak:
    """A peak charge on all load in and below a site."""

    site: int
    charge: PeakCharge
    other_kwh: Floats
    """What flows in each window without the devices."""

    def cost(self, drawn_kwh: Floats) -> float:
        """What the devices add to the charge by drawing this in each window."""
        return self.charge.price * (self.height_kw(drawn_kwh) - self.height_kw(0.0))

    def height_kw(self, drawn_kwh: Floats | float) -> float:
        means = (self.other_kwh + drawn_kwh) / np.diff(self.charge.edges)
        return max(float(means.max()), self.charge.so_far_kw)


@dataclass(frozen=True, eq=False)
class Bills:
    """Tables have a row for each bill and a column for each slot."""

    hours: Floats
    site: Ints
    of_site: Ints
    priced: Bools
    flat: Bools
    """Whether the objective is the flattest load, and not the lowest cost."""
    wears: Bools
    """Whether batteries' wear and the value of what they hold count, as they do against prices."""
    price: Floats
    export_price: Floats
    other_kw: Floats
    """The load on the bill without the devices."""
    peaks: dict[int, Peak]
    target_kw: Floats
    """(slots,) what the members that are not in `other_kw` should draw; NaN for no target."""

    @cached_property
    def linear(self) -> Bools:
        """Whether what a kWh costs is the same at any load."""
        linear: Bools = ~self.flat & (self.price == self.export_price).all(axis=1)
        return linear

    def load_kw(self, drawn_kw: Floats) -> Floats:
        """The load that each objective sees when the members on each bill draw this.

        The fleet's takes in all the others, unless that would hand it a site's surplus to sell.
        """
        load = self.other_kw + drawn_kw
        if self.flat[FLEET] or self.linear[FLEET]:
            load[FLEET] = load.sum(axis=0)
        return load

    def cost(self, drawn_kw: Floats) -> Floats:
        """What the power drawn adds to each bill in each slot."""
        return self.cost_on(slice(None), self.other_kw, drawn_kw)

    def cost_on(self, bill: int | slice | Ints, other_kw: Floats, drawn_kw: Floats) -> Floats:
        exported = np.minimum(other_kw + drawn_kw, 0.0) - np.minimum(other_kw, 0.0)
        per_hour = self.price[bill] * (drawn_kw - exported) + self.export_price[bill] * exported
        cost: Floats = self.hours * per_hour
        return cost

    def levels(self, load_kw: Floats) -> Floats:
        """The slope of each bill's objective at these total loads."""
        marginal = np.where(load_kw < -1e-6, self.export_price, self.price)
        return np.where(self.flat[:, None], load_kw, marginal)

    def convex(self, load_kw: Floats) -> "Bills":
        """Where export pays more than import costs, keep only the price that applies at this load.

        The true cost is then nowhere higher, and at this load the same.
        """
        if not (concave := self.export_price > self.price).any():
            return self
        marginal = np.where(load_kw < 0, self.export_price, self.price)
        price, export = (np.where(concave, marginal, p) for p in (self.price, self.export_price))
        return replace(self, price=price, export_price=export)

    def linearised(self, load_kw: Floats) -> "Bills":
        """The tangent of each objective at this load, as prices."""
        levels, flat = self.levels(load_kw), np.zeros_like(self.flat)
        return replace(self, flat=flat, price=levels, export_price=levels)


def draw_up(task: Task, terms: Terms) -> Bills:
    tree = task.tree
    sites = [site for site in tree.downward if site in terms.tariff]
    position = {site: bill for bill, site in enumerate(sites)}
    of_site = [FLEET] * len(tree.parent)
    for site in tree.downward[1:]:
        of_site[site] = position.get(site, of_site[tree.parent[site]])
    price, export, other = np.zeros((3, len(sites), len(task.hours)))
    priced, flat = np.zeros((2, len(sites)), np.bool_)
    for bill, site in enumerate(sites):
        tariff, above = terms.tariff[site], of_site[tree.parent[site]]
        if tariff.price is not None:
            priced[bill], price[bill], export[bill] = True, tariff.price, tariff.price
        else:
            priced[bill], price[bill], export[bill] = priced[above], price[above], export[above]
        if tariff.export_price is not None:
            if not priced[bill]:
                raise ValueError(f"site {tree.names[site]!r}: export_price needs a price")
            export[bill] = tariff.export_price
        flat[bill] = tariff.flat or not priced[bill]
    for site, demand in enumerate(tree.demand):
        if demand:
            other[of_site[site]] += slot_means(demand, task.edges)
    for site, expected in terms.expected_kw.items():
        other[of_site[site]] += expected
    other[FLEET] += task.expected_kw
    labels = np.array(sites), np.array(of_site)
    peaks = _peaks(task, terms)
    target = np.full(len(task.hours), np.nan) if task.target_kw is None else task.target_kw
    return Bills(task.hours, *labels, priced, flat, ~flat, price, export, other, peaks, target)


def _peaks(task: Task, terms: Terms) -> dict[int, Peak]:
    charges = {site: tariff.peak for site, tariff in terms.tariff.items() if tariff.peak}
    if not charges:
        return {}
    own, end = list(task.tree.demand), task.edges[-1]
    for site, expected in (terms.expected_kw | {len(own) - 1: task.expected_kw}).items():
        own[site] = summed((own[site], Steps(task.edges[:-1], expected)))
    other, peaks = in_and_below(task.tree, own, set(charges)), {}
    for site, charge in charges.items():
        inside = np.append(charge.edges[:-1].clip(0.0), min(charge.edges[-1], end))
        energy = slot_means(other[site], inside) * np.diff(inside)
        energy[0] += charge.elapsed_kwh
        peaks[site] = Peak(site, charge, energy)
    return peaks

"""What energy costs and earns at each node.

A price is its signal or its fixed figure, plus the feeds that add to it and the fees, and then
tax on all of that. A site with no signal and no fixed figure starts from the untaxed price above.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from gridflockd.control.base.curves import NO_ROWS, Flags, Floats, Ints
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.signal_kinds import Signal
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.base.times import format_time
from gridflockd.control.signals.fees import fee_intervals
from gridflockd.control.signals.intervals import Intervals
from gridflockd.control.signals.slots import slot_values

_ESTIMATE_PREMIUM = 1e-4
"""Added to an estimated price when planning, so that a known price wins a tie with it."""

_Known = Mapping[int, Mapping[Signal, Intervals]]


class Quote(NamedTuple):
    """Per kWh, in each slot."""

    estimated: Flags
    bare: Floats | None = None
    """The price before anything is added."""
    untaxed: Floats | None = None
    tax_percent: float = 0.0
    stated_export: Floats | None = None

    @property
    def price(self) -> Floats | None:
        if self.untaxed is None or not self.tax_percent:
            return self.untaxed
        return np.round(self.untaxed * (1 + self.tax_percent / 100), 12)

    @property
    def export_price(self) -> Floats | None:
        """None if it is the price. Unless it is stated, an export earns no fees and no tax back."""
        price = self.price
        if self.stated_export is not None or price is None or price is self.bare:
            return self.stated_export
        return np.minimum(0.0 if self.bare is None else self.bare, price)


class Quotes:
    """The tariffs of one moment, over given slots. Any thread may ask."""

    def __init__(self, settings: Settings, tree: SiteTree, known: _Known, edges_ms: Ints) -> None:
        self._settings, self._tree, self._known = settings, tree, known
        self._edges_s = edges_ms / 1000
        self._quotes = {-1: Quote(np.zeros(len(edges_ms) - 1, dtype=bool))}
        self.carbon = self._plus_parts(None, tree.root, "carbon", self._own(tree.root, "carbon"))

    def of(self, node: int) -> Quote:
        if node not in self._quotes:
            self._quotes[node] = self._quote(node, self.of(self._tree.parent.item(node)))
        return self._quotes[node]

    def objective(self, node: int) -> Floats | None:
        """The price to plan with, weighted carbon included."""
        quote, weight = self.of(node), self._settings.carbon_price_per_kg
        price = None if quote.price is None else quote.price + _ESTIMATE_PREMIUM * quote.estimated
        if self.carbon is None or not weight:
            return price
        return _plus(price, self.carbon / 1000 * weight)

    def _quote(self, node: int, above: Quote) -> Quote:
        own, edges_s = self._settings.connection(self._tree.name(node)), self._edges_s
        estimated, bare, untaxed, tax_percent, export = above
        guessed = np.zeros_like(estimated)
        if (price := self._own(node, "price", own.price_per_kwh, guessed)) is not None:
            estimated, bare, untaxed = guessed, price, price
        untaxed = self._plus_parts(guessed, node, "price", untaxed)
        if own.fees:
            fees = fee_intervals(own.fees, self._settings.timezone, edges_s[0], edges_s[-1])
            untaxed = _plus(untaxed, slot_values(fees, edges_s)[0])
        earned = self._own(node, "export_price", own.export_price_per_kwh)
        export = self._plus_parts(None, node, "export_price", export if earned is None else earned)
        tax_percent = tax_percent if own.tax_percent is None else own.tax_percent
        return Quote(estimated | guessed, bare, untaxed, tax_percent, export)

    def _own(
        self, node: int, word: str, fixed: float | None = None, guessed: Flags | None = None
    ) -> Floats | None:
        """The node's signal, and without one its fixed figure. Marks estimates in `guessed`."""
        known = self._known.get(node, {}).get(Signal(word, self._tree.name(node)))
        if known is not None:
            return self._values(known, guessed)
        return None if fixed is None else np.full(len(self._edges_s) - 1, fixed)

    def _plus_parts(
        self, guessed: Flags | None, node: int, word: str, total: Floats | None
    ) -> Floats | None:
        for signal, known in self._known.get(node, {}).items():
            if signal.word == word and signal.part is not None:
                total = _plus(total, self._values(known, guessed))
        return total

    def _values(self, known: Intervals, guessed: Flags | None) -> Floats:
        values, estimated = slot_values(known, self._edges_s)
        if guessed is not None:
            guessed |= estimated
        return values


class Tariffs:
    def __init__(self, settings: Settings, tree: SiteTree) -> None:
        self._settings, self._tree = settings, tree
        self._known: dict[int, Mapping[Signal, Intervals]] = {}
        self._site_steps: Ints | None = NO_ROWS
        connections = settings.connections
        self._fees = {each.fees for each in connections} - {()}
        self.billed: Flags = np.array(
            [site.flat or site.has_tariff for site in settings.sites.values()] + [False]
        )
        """The sites that have a tariff of their own."""
        self.is_priced = any(each.fees or each.price_per_kwh is not None for each in connections)
        """Whether there is a price to plan with anywhere."""
        self.pays_for_export = settings.export_price_per_kwh is not None or bool(settings.fees)
        """Whether the fleet's exports earn another price than its imports cost."""

    def replace(self, signal: Signal, intervals: Intervals) -> None:
        node = self._tree.node_of[signal.site]
        self._known[node] = {**self._known.get(node, {}), signal: intervals}
        self.is_priced |= signal.word != "export_price" and self._shapes_the_plan(signal)
        if signal.site is not None:
            self.billed[node], self._site_steps = True, None
        else:
            self.pays_for_export |= signal.word == "export_price" or signal.part is not None

    def quotes(self, edges_ms: Ints) -> Quotes:
        return Quotes(self._settings, self._tree, dict(self._known), edges_ms)

    def steps(self, start_s: float, end_s: float) -> Iterator[Ints]:
        """When each price steps."""
        for signal, known in self._known.get(self._tree.root, {}).items():
            if self._shapes_the_plan(signal):
                yield known.steps_ms()
        for fees in self._fees:
            yield fee_intervals(fees, self._settings.timezone, start_s, end_s).steps_ms()
        if self._site_steps is None:
            own = [known.steps_ms() for signal, known in self._all() if signal.site is not None]
            self._site_steps = np.unique(np.concatenate(own))
        yield self._site_steps

    def faults(self, now_s: float) -> list[str]:
        """One sentence for each feed that has stopped."""
        return [
            f"{describe(signal)} has stopped: its last value ended at "
            f"{format_time(float(known.end_s[-1]))}, so the plan uses estimates"
            for signal, known in self._all()
            if known.end_s[-1] <= now_s and self._shapes_the_plan(signal)
        ]

    def _all(self) -> Iterator[tuple[Signal, Intervals]]:
        return (item for signals in self._known.values() for item in signals.items())

    def _shapes_the_plan(self, signal: Signal) -> bool:
        return signal.word != "carbon" or bool(self._settings.carbon_price_per_kg)


def describe(signal: Signal) -> str:
    feed = f"the {signal.word.replace('_', ' ')} feed" + (f" {signal.part}" if signal.part else "")
    return feed if signal.site is None else f"{feed} of site {signal.site}"


def _plus(total: Floats | None, part: Floats) -> Floats:
    """Equal sums must stay exactly equal, or rounding noise would break their tie."""
    return part + 0.0 if total is None else np.round(total + part, 12)

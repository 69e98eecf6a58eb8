"""Any group at other prices, by HiGHS. Each answer starts from the one before.

No battery is cycled just to lose energy, though a negative price would pay for that.
"""

import numpy as np

from gridflock._kernel import Floats, Ints
from gridflock._sites.models.cells import NOISE, Cells, Scope
from gridflock._sites.models.columns import served
from gridflock._sites.money import wear_against_waste
from gridflock._sites.terms.bills import Bills
from gridflock._sites.terms.layout import Layout


class Programmed:
    """The cells must end at every edge, and there must be an arc."""

    def __init__(self, layout: Layout, scope: Scope, cells: Cells, own: Bills) -> None:
        self.cells, self._own = cells, own
        self._arcs, _, _, _, self._loads, self._money = served(layout, scope, cells, own)
        self._efficiency = layout.members.efficiency[self._arcs.row]
        self._bill = layout.bill[self._arcs.row]
        self._slot = layout.task.edges[1:-1].searchsorted(self._arcs.start_h, side="right")

    def cheapest(self, bills: Ints, surcharge: Floats, money: bool) -> Floats:
        """The net energy of each arc. `surcharge` has a row for each of `bills`."""
        arcs, loads = self._arcs, self._loads
        price = surcharge[bills.searchsorted(loads.bill), loads.slot]
        lowest: Floats | float = price.min()
        if money:
            by_slot = surcharge + self._own.export_price[bills]
            lowest = by_slot[bills.searchsorted(self._bill), self._slot]
        terms = [(loads.column, price), (arcs.fed, wear_against_waste(self._efficiency, lowest))]
        columns, costs = map(np.concatenate, zip(*terms, *[self._money] * money, strict=True))
        arcs.programme.try_minimum(columns, costs / max(np.abs(costs).max(), NOISE))
        net: Floats = arcs.programme.value[arcs.drawn] - arcs.programme.value[arcs.fed]
        return net * (np.abs(net) > NOISE)

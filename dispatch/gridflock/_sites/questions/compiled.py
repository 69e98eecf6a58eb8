"""A plain group at other prices, by the compiled simplex method from the plan."""

import numpy as np

from gridflock._kernel import Floats
from gridflock._sites.models.cells import NOISE, Cells, Scope, arc_ceilings
from gridflock._sites.models.greedy import serve, unserved
from gridflock._sites.models.tableau import MOST_ROWS, Aim, build, limit_rows, set_prices
from gridflock._sites.solvers.simplex import descend, is_sound


def cheapest_kwh(scope: Scope, cells: Cells, aim: Aim) -> Floats | None:
    """In each arc, with every car keeping what the given runs hold. None if it is not solved."""
    most, cars = arc_ceilings(scope, cells, cells.room), len(scope.rows)
    limit_row, rows = limit_rows(cells, most, cars + len(cells.room))
    if rows > MOST_ROWS:
        return None
    service, given = unserved(scope, cells), np.minimum(cells.given_kwh, most)
    serve(scope, cells, np.arange(cars), np.arange(len(most)), given, service)
    model = build(cells, aim, most, service, limit_row, rows)
    table = model.table
    table.lower[:cars] = table.upper[:cars] = table.value[:cars]
    set_prices(cells, aim, model)
    if np.isnan(descend(table, NOISE)) or not is_sound(table):
        return None
    return table.value[model.first_arc :][: len(most)]

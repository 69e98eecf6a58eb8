"""The simplex method for small programmes, from a feasible point that need not be a vertex.

A site of 20 cars takes it less time than HiGHS needs to load the model. Only a column whose move
gains is moved, so what was already optimal stays as it was. With a quadratic objective a move ends
at the minimum along its edge (the convex simplex method). Every iterate is feasible.
"""

from typing import NamedTuple

import numpy as np

from gridflock._kernel import Floats, Ints, kernel
from gridflock._schedule.model.compiled import entry, inlined

_ZERO = 1e-9
_DRIFT = 1e-6
_CANDIDATES = 48
"""Columns that are priced before the best of them is moved."""
_MOVES_PER_ROW = 40


class Tableau(NamedTuple):
    """Minimise the sum of `cost x + curvature x**2 / 2`, keeping the sum of each row as it is.

    Column k has the entries `offsets[k]` up to `offsets[k + 1]`. The first columns are the slacks.
    """

    offsets: Ints
    row: Ints
    entry: Floats
    lower: Floats
    upper: Floats
    value: Floats
    cost: Floats
    curvature: Floats
    basic: Ints
    """The column at each place of the basis."""
    inverse: Floats
    """(rows, places) the transposed inverse of the basis."""
    dual: Floats
    edge: Floats
    """By how much each basic column falls as the moving one rises."""
    moving: Ints
    """The places at which `edge` is not zero."""
    total: Floats
    """The sum of each row."""


@kernel
def tableau(
    offsets: Ints, row: Ints, entries: Floats, upper: Floats, value: Floats, rows: int
) -> Tableau:
    """With the slacks as the basis, no objective, and lower bounds of zero."""
    size, inverse, basic = len(value), np.zeros((rows, rows)), np.empty(rows, np.int64)
    for place in range(rows):
        inverse[place, place], basic[place] = 1.0, place
    lower, cost, curvature = np.zeros(size), np.zeros(size), np.zeros(size)
    dual, edge, moving = np.zeros(rows), np.zeros(rows), np.zeros(rows, np.int64)
    table = Tableau(
        offsets,
        row,
        entries,
        lower,
        upper,
        value,
        cost,
        curvature,
        basic,
        inverse,
        dual,
        edge,
        moving,
        np.zeros(rows),
    )
    _add_rows(table, table.total)
    return table


@entry
def descend(table: Tableau, tolerance: float) -> float:
    """Move until no slope is steeper than `tolerance`. The gain, or NaN if moves ran out."""
    table.dual[:] = 0.0
    for place, column in enumerate(table.basic):
        _raise_duals(table, place, _gradient(table, column))
    gain, cursor = 0.0, 0
    for _ in range(_MOVES_PER_ROW * len(table.basic) + 1):
        column, slope, cursor = _steep_column(table, cursor, tolerance)
        if column < 0:
            return gain
        gain += _move(table, column, slope)
    return np.nan


@entry
def is_sound(table: Tableau) -> bool:
    """Whether rounding has left every row's sum as it was."""
    return _row_error(table) <= _DRIFT


@entry
def keep_optimal(table: Tableau, tolerance: float) -> None:
    """Fix every column whose move would lose, so that later objectives only break ties."""
    for column in range(len(table.value)):
        if table.lower[column] < table.upper[column] and abs(_slope(table, column)) > tolerance:
            table.lower[column] = table.upper[column] = table.value[column]


@inlined
def _gradient(table: Tableau, column: int) -> float:
    return float(table.cost[column] + table.curvature[column] * table.value[column])


@inlined
def _slope(table: Tableau, column: int) -> float:
    slope = _gradient(table, column)
    for index in range(table.offsets[column], table.offsets[column + 1]):
        slope -= table.dual[table.row[index]] * table.entry[index]
    return slope


@inlined
def _raise_duals(table: Tableau, place: int, change: float) -> None:
    if change != 0:
        for row in range(len(table.dual)):
            table.dual[row] += change * table.inverse[row, place]


@inlined
def _steep_column(table: Tableau, column: int, tolerance: float) -> tuple[int, float, int]:
    """The best of the next columns that can move downhill, its slope, and where to go on."""
    best, steepest, size = -1, tolerance, len(table.value)
    for seen in range(size):
        if best >= 0 and seen >= _CANDIDATES:
            break
        column = column + 1 if column + 1 < size else 0
        if table.lower[column] < table.upper[column]:
            slope = _slope(table, column)
            if abs(slope) > abs(steepest) and _way(table, column, -slope) > 0:
                best, steepest = column, slope
    return best, steepest, column


@inlined
def _way(table: Tableau, column: int, direction: float) -> float:
    """How far a column is from its bound in this direction."""
    if direction > 0:
        return float(max(table.upper[column] - table.value[column], 0.0))
    return float(max(table.value[column] - table.lower[column], 0.0))


@inlined
def _move(table: Tableau, column: int, slope: float) -> float:
    """Go downhill along the column's edge as far as pays, and return the gain."""
    count, sign = _find_edge(table, column), -1.0 if slope > 0 else 1.0
    length, leaving = _first_blocked(table, count, sign, _way(table, column, sign))
    bend = table.curvature[column]
    for place in table.moving[:count]:
        bend += table.curvature[table.basic[place]] * table.edge[place] ** 2
    blocked = bend * length <= abs(slope)
    if not blocked:
        length, leaving = abs(slope) / bend, _narrowest(table, count)
    table.value[column] += sign * length
    for place in table.moving[:count]:
        basic, change = table.basic[place], -sign * length * table.edge[place]
        table.value[basic] += change
        _raise_duals(table, place, table.curvature[basic] * change)
    if blocked:
        stopped = column if leaving < 0 else table.basic[leaving]
        rose = sign > 0 if leaving < 0 else sign * table.edge[leaving] < 0
        table.value[stopped] = table.upper[stopped] if rose else table.lower[stopped]
    if leaving >= 0:
        _pivot(table, column, leaving, count)
    return float(length * (abs(slope) - bend * length / 2))


@inlined
def _first_blocked(table: Tableau, count: int, sign: float, way: float) -> tuple[float, int]:
    """The length of the move, and the place that ends it or -1.

    Of the places that reach their bound within rounding of the first, the one that moves fastest is
    taken (Harris's test), since a pivot near zero would ruin the inverse.
    """
    most = way
    for place in table.moving[:count]:
        rate = table.edge[place]
        most = min(most, (_way(table, table.basic[place], -sign * rate) + _ZERO) / abs(rate))
    length, leaving, fastest = way, -1, 0.0
    for place in table.moving[: count if most < way else 0]:
        rate = table.edge[place]
        reach = _way(table, table.basic[place], -sign * rate) / abs(rate)
        if reach <= most and abs(rate) > fastest:
            length, leaving, fastest = reach, place, abs(rate)
    return length, leaving


@inlined
def _row_error(table: Tableau) -> float:
    """The largest distance of a row's sum from `table.total`."""
    table.edge[:] = 0.0
    _add_rows(table, table.edge)
    error = 0.0
    for row in range(len(table.total)):
        error = max(error, abs(table.edge[row] - table.total[row]))
    return error


@inlined
def _add_rows(table: Tableau, total: Floats) -> None:
    for column in range(len(table.value)):
        for index in range(table.offsets[column], table.offsets[column + 1]):
            total[table.row[index]] += table.entry[index] * table.value[column]


@inlined
def _find_edge(table: Tableau, column: int) -> int:
    edge, count = table.edge, 0
    edge[:] = 0.0
    for index in range(table.offsets[column], table.offsets[column + 1]):
        weight, inverse = table.entry[index], table.inverse[table.row[index]]
        for place in range(len(edge)):
            edge[place] += weight * inverse[place]
    for place in range(len(edge)):
        if abs(edge[place]) > _ZERO:
            table.moving[count], count = place, count + 1
    return count


@inlined
def _narrowest(table: Tableau, count: int) -> int:
    """The moving basic column with the least range. Left in the basis, it would slow every move."""
    found, least = -1, np.inf
    for place in table.moving[:count]:
        basic = table.basic[place]
        if abs(table.edge[place]) > 0.3 and table.upper[basic] < least:
            found, least = place, table.upper[basic]
    return found


@inlined
def _pivot(table: Tableau, column: int, leaving: int, count: int) -> None:
    slope = _slope(table, column)
    for row in range(len(table.dual)):
        factor = table.inverse[row, leaving]
        if factor != 0:
            factor = factor / table.edge[leaving] if abs(factor) > _ZERO else 0.0
            for place in table.moving[:count]:
                table.inverse[row, place] -= factor * table.edge[place]
            table.inverse[row, leaving] = factor
            table.dual[row] += slope * factor
    table.basic[leaving] = column

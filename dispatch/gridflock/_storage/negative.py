"""One battery's cheapest plan under negative prices, exactly, by dynamic programming.

Burning energy by charging and discharging at once would then pay, and ruling that out makes a
slot's cost concave. The cost from a slot onwards is still piecewise linear in the stored energy.
From any level the best move is to idle, to run at full power either way, or to stop at a corner of
the next slot's function, so between corners each function is the lowest of five lines.
"""

import numpy as np

from gridflock._kernel import Floats, kernel
from gridflock._storage.response import Offer
from gridflock._storage.units import Reach

_NEAR_KWH = 1e-9
_NEAR_COST = 1e-11


@kernel
def respond_exactly(
    reach: Reach, offer: Offer, level: float, end_value: float, change: Floats
) -> None:
    """As `respond`, for any offer. A function is two rows: its corners, and its values there."""
    last = np.empty((2, 2))
    last[0, 0], last[0, 1] = reach.lowest[-1], max(reach.highest[-1], reach.lowest[-1] + _NEAR_KWH)
    last[1, 0], last[1, 1] = -end_value * last[0, 0], -end_value * last[0, 1]
    later = [last]
    for slot in range(len(change) - 1, 0, -1):
        move = reach.fall[slot], reach.rise[slot], offer.keeping[slot], offer.charging[slot]
        later.append(
            _one_slot_back(later[-1], move, reach.lowest[slot - 1], reach.highest[slot - 1])
        )
    for slot in range(len(change)):
        move = reach.fall[slot], reach.rise[slot], offer.keeping[slot], offer.charging[slot]
        change[slot] = _best_change(later.pop(), move, level)
        level += change[slot]


_Move = tuple[float, float, float, float]
"""A slot's greatest fall and rise, and the cost of a stored kWh each way."""


@kernel
def _one_slot_back(after: Floats, move: _Move, lowest: float, highest: float) -> Floats:
    fall, rise, count = move[0], move[1], after.shape[1]
    level = max(lowest, after[0, 0] - rise)
    highest = max(min(highest, after[0, -1] + fall), level + _NEAR_KWH)
    corners, values = [level][:0], [level][:0]
    # For each way to move, the first corner that lies beyond where it leads.
    beyond, changes, lines = np.zeros(3, np.int64), (-fall, 0.0, rise), np.empty((2, 5))
    while level < highest:
        until = highest
        for way in range(3):
            while (
                beyond[way] < count
                and after[0, beyond[way]] - changes[way] <= level + 2 * _NEAR_KWH
            ):
                beyond[way] += 1
            if beyond[way] < count:
                until = min(until, after[0, beyond[way]] - changes[way])
        _find_lines(after, move, level, beyond[0], beyond[1], beyond[2], lines)
        _add_lowest(lines, level, until, corners, values)
        level = until
    before = np.empty((2, len(corners)))
    for index in range(len(corners)):
        before[0, index], before[1, index] = corners[index], values[index]
    return before


@kernel
def _find_lines(
    after: Floats, move: _Move, level: float, down: int, here: int, up: int, lines: Floats
) -> None:
    """The value at `level` and the slope of each of the five lines; inf for a move ruled out."""
    fall, rise, keeping, charging = move
    for way, (change, corner) in enumerate(((-fall, down), (0.0, here), (rise, up))):
        lines[0, way], lines[1, way] = np.inf, 0.0
        if 0 < corner < after.shape[1]:
            slope = (after[1, corner] - after[1, corner - 1]) / (
                after[0, corner] - after[0, corner - 1]
            )
            value = after[1, corner] + slope * (level + change - after[0, corner])
            lines[0, way], lines[1, way] = value + _cost(move, change), slope
    lines[0, 3], lines[0, 4], lines[1, 3], lines[1, 4] = np.inf, np.inf, -keeping, -charging
    for corner in range(down, up):
        way = 3 if corner < here else 4
        lines[0, way] = min(
            lines[0, way], after[1, corner] - lines[1, way] * (after[0, corner] - level)
        )
    if down == after.shape[1]:
        # Only rounding reaches past the last corner.
        lines[0, 3] = after[1, -1] + keeping * (after[0, -1] - level)


@kernel
def _add_lowest(
    lines: Floats, start: float, end: float, corners: list[float], values: list[float]
) -> None:
    """Append the lowest of the lines from `start` to `end`."""
    line, at = 0, 0.0
    for other in range(5):
        line = other if lines[0, other] < lines[0, line] else line
    if not corners:
        _append(corners, values, start, lines[0, line])
    while line >= 0:
        following, crossing = -1, end - start
        for other in range(5):
            if lines[1, other] < lines[1, line]:
                meets = (lines[0, other] - lines[0, line]) / (lines[1, line] - lines[1, other])
                if meets < crossing:
                    following, crossing = other, max(meets, at)
        if following < 0 or min(crossing - at, end - start - crossing) > _NEAR_KWH:
            corner = end if following < 0 else start + crossing
            _append(corners, values, corner, lines[0, line] + lines[1, line] * crossing)
        line, at = following, crossing


@kernel
def _append(corners: list[float], values: list[float], corner: float, value: float) -> None:
    """A corner that the new one makes needless is dropped."""
    if len(corners) > 1:
        share = (corners[-1] - corners[-2]) / (corner - corners[-2])
        straight = values[-2] + share * (value - values[-2])
        if abs(values[-1] - straight) <= _NEAR_COST * max(abs(value), abs(values[-2])):
            corners.pop()
            values.pop()
    corners.append(corner)
    values.append(value)


@kernel
def _cost(move: _Move, change: float) -> float:
    return change * (move[3] if change > 0 else move[2])


@kernel
def _best_change(after: Floats, move: _Move, level: float) -> float:
    """Idling wins a tie."""
    least = min(max(-move[0], after[0, 0] - level), move[1])
    most = max(min(move[1], after[0, -1] - level), least)
    best, lowest = 0.0, np.inf
    for corner in range(-1, after.shape[1]):
        change = min(max(0.0 if corner < 0 else after[0, corner] - level, least), most)
        if corner < 0 or change != best:
            cost = _cost(move, change) + _value(after, level + change)
            if corner < 0 or cost < lowest - _NEAR_COST * abs(lowest):
                best, lowest = change, cost
    return best


@kernel
def _value(function: Floats, level: float) -> float:
    corner = 1
    while corner < function.shape[1] - 1 and function[0, corner] < level:
        corner += 1
    (left, right), (low, high) = (
        function[0, corner - 1 : corner + 1],
        function[1, corner - 1 : corner + 1],
    )
    return float(low + (high - low) * (level - left) / (right - left))

"""Limits over time. No function here ever gives more, at any moment, than it was given."""

import math
from bisect import bisect_left, bisect_right
from collections.abc import Iterable
from operator import itemgetter
from typing import Any, NamedTuple

from gridflockd.control.base.times import parse_time

Steps = list[tuple[float, float]]
"""(start, limit) in order of time. The first also holds before its start, the last for ever."""

_START = itemgetter(0)


class Setpoint(NamedTuple):
    """The daemon's setpoint. `kw_per_a` tells on how many lines it expects the car to draw."""

    session_id: str
    sequence: int | None
    steps: Steps
    valid_until: float
    kw_per_a: float | None
    shortfall_kwh: float
    ended: bool


def read_setpoint(item: dict[str, Any]) -> Setpoint:
    """The schedule until `valid_until`, then the fallback."""
    expiry = parse_time(item["valid_until"])
    starts = {-math.inf: 0.0}
    amperes = [(item.get("fallback_a") or 0.0, item["fallback_kw"])]
    for interval in item["schedule"]:
        starts[parse_time(interval["start"])] = max(interval["power_kw"], 0.0)
        starts[parse_time(interval["end"])] = 0.0
        amperes.append((interval.get("current_a") or 0.0, interval["power_kw"]))
    steps = [step for step in starts.items() if step[0] < expiry]
    current_a, power_kw = max(amperes)
    return Setpoint(
        item["session_id"],
        item.get("sequence"),
        merged([*steps, (expiry, item["fallback_kw"])]),
        expiry,
        power_kw / current_a if current_a else None,
        item["shortfall_kwh"],
        bool(item.get("ended")),
    )


def merged(steps: Iterable[tuple[float, float]]) -> Steps:
    kept: Steps = []
    for start, limit in steps:
        if not kept or kept[-1][1] != limit:
            kept.append((start, limit))
    return kept


def step_at(steps: Steps, moment: float) -> tuple[float, float]:
    return steps[_index(steps, moment)]


def limit_at(steps: Steps, moment: float) -> float:
    return step_at(steps, moment)[1]


def since(steps: Steps, moment: float) -> Steps:
    return [(moment, limit_at(steps, moment)), *steps[_index(steps, moment) + 1 :]]


def between(steps: Steps, start: float, end: float) -> list[float]:
    """Every limit that holds at some time in [start, end)."""
    first = _index(steps, start)
    return [
        limit for _, limit in steps[first : max(bisect_left(steps, end, key=_START), first + 1)]
    ]


def lower_of(one: Steps, other: Steps) -> Steps:
    starts = sorted({start for start, _ in (*one, *other)})
    return merged((start, min(limit_at(one, start), limit_at(other, start))) for start in starts)


def on_whole_seconds(steps: Steps) -> Steps:
    """After the first step, reductions come earlier and increases later."""
    first = steps[0][0]
    seconds = {rounding(start) for start, _ in steps[1:] for rounding in (math.floor, math.ceil)}
    starts = [first, *sorted(second for second in seconds if second > first)]
    ends = [*starts[1:], math.inf]
    return merged(
        (start, min(between(steps, start, end))) for start, end in zip(starts, ends, strict=True)
    )


def at_most(steps: Steps, count: int) -> Steps:
    """The nearest steps stay exact, and from three on so does the last; the rest become one."""
    if len(steps) <= count:
        return steps
    exact, last = (count - 2, steps[-1:]) if count > 2 else (count - 1, [])
    rest = steps[exact : len(steps) - len(last)]
    return merged([*steps[:exact], (rest[0][0], min(limit for _, limit in rest)), *last])


def _index(steps: Steps, moment: float) -> int:
    return max(bisect_right(steps, moment, key=_START) - 1, 0)

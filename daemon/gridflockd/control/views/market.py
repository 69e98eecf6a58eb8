"""The questions that cost as much as a plan. Asking takes a snapshot, and changes nothing."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gridflockd.control.base.curves import Ints, to_ms
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.times import LATEST_S, format_time
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.planning.market.leeway import Leeway, turning_kw
from gridflockd.control.planning.replanner import Replanner
from gridflockd.control.planning.snapshot import Snapshot
from gridflockd.control.views.values import figure, span

Answer = dict[str, Any]
Question = Callable[[], Answer]
"""Works out its answer from its own snapshot, in any thread."""

LARGE_FLEET = 20_000
"""Above this many devices, nobody waits for a figure that may as well be a little older."""
MOST_INTERVALS = 50_000
_USUAL_WINDOW_S = 3600
_SHORTEST_WINDOW_S = 1


class WindowError(ValueError):
    """The times of a question make no window."""


class Window(NamedTuple):
    start_ms: int
    end_ms: int

    @staticmethod
    def of(now: float, start: float | None, end: float | None) -> "Window":
        """By default the next hour. What is past is left out, and something must remain."""
        for name, moment in (("start", start), ("end", end)):
            if moment is not None and not 0 <= moment < LATEST_S:
                raise WindowError(f"{name}: must lie between the years 1970 and 2199")
        if start is not None and end is not None and end < start + _SHORTEST_WINDOW_S:
            raise WindowError("end: must be at least a second after start")
        start = now if start is None else start
        end = start + _USUAL_WINDOW_S if end is None else end
        if end < now + _SHORTEST_WINDOW_S:
            raise WindowError(f"end: must be at least a second after now, {format_time(now)}")
        return Window(to_ms(max(start, now)), to_ms(end))


class Market:
    def __init__(self, settings: Settings, table: DeviceTable, replanner: Replanner) -> None:
        self._settings = settings
        self._table = table
        self._replanner = replanner
        self._turning: Answer | None = None
        self._asked: object = None

    @property
    def is_large(self) -> bool:
        return self._table.sessions > LARGE_FLEET

    @property
    def edition(self) -> tuple[int, int]:
        """Changes with each plan, and as devices come and go."""
        return self._replanner.latest.plan_id, self._table.sessions

    def constraints(self, now: float) -> Question:
        return partial(_constraints, self._replanner.snapshot(to_ms(now)), self._stamp(now))

    def flexibility(self, now: float, start: float | None, end: float | None) -> Question:
        """Raises WindowError unless the times make a `Window`."""
        window = Window.of(now, start, end)
        snapshot = self._replanner.snapshot(to_ms(now), window)
        return partial(_flexibility, snapshot, window, self._stamp(now))

    def ask_turning(self, now: float) -> Question:
        """How far the fleet could turn for one slot from now. Give the answer to `note_turning`."""
        if not self._table.sessions:
            return _unknown_turning
        window = Window.of(now, now, now + self._settings.slot_s)
        return partial(_turning, self._replanner.snapshot(to_ms(now), window), window)

    def turn_now(self, now: float) -> None:
        """Ask and note in this thread."""
        if self._asked != (asked := (now, self.edition)):
            self._turning, self._asked = None, asked
            with suppress(Exception):  # The status must tell of a solver that fails, not fail too.
                self._turning = self.ask_turning(now)()

    def note_turning(self, answer: Answer | None) -> None:
        self._turning = answer

    def turning(self) -> Answer:
        """The status's fields, as last noted."""
        return self._turning if self._turning and self._table.sessions else _unknown_turning()

    def _stamp(self, now: float) -> Answer:
        return {"at": format_time(now), "plan_id": self._replanner.latest.plan_id or None}


def _constraints(snapshot: Snapshot, stamp: Answer) -> Answer:
    reach, edges = Leeway(snapshot).reach(), snapshot.conditions.edges_ms
    runs = [_runs(each.slots) for each in reach.chain]
    every = -(-sum(map(len, runs)) // MOST_INTERVALS)
    kept = range(len(runs))[::-every][::-1]
    constraints = [
        {
            "intervals": [span(*ends) for ends in edges[runs[index]].tolist()],
            "energy_kwh": figure(reach.chain[index].energy_kwh),
        }
        for index in kept
    ]
    band = [
        span(start, end)
        | {"min_kwh": figure(least), "planned_kwh": figure(planned), "max_kwh": figure(most)}
        for start, end, least, planned, most in zip(
            edges[:-1].tolist(), edges[1:].tolist(), *reach[1:], strict=True
        )
    ]
    return stamp | {"constraints": constraints, "left_out": len(runs) - len(kept), "band": band}


def _runs(slots: Ints) -> Ints:
    """The first and the last edge of each run of neighbouring slots."""
    opens = np.diff(slots, prepend=-2) > 1
    return np.column_stack([slots[opens], slots[np.roll(opens, -1)] + 1])


def _flexibility(snapshot: Snapshot, window: Window, stamp: Answer) -> Answer:
    found = Leeway(snapshot).between(*window)._asdict()
    return stamp | span(*window) | {name: figure(value) for name, value in found.items()}


def _turning(snapshot: Snapshot, window: Window) -> Answer:
    down_kw, up_kw = turning_kw(snapshot, *window)
    return {
        "up_kw": figure(up_kw),
        "down_kw": figure(down_kw),
        "flexibility_at": format_time(snapshot.now / 1000),
    }


def _unknown_turning() -> Answer:
    return {"up_kw": 0.0, "down_kw": 0.0, "flexibility_at": None}

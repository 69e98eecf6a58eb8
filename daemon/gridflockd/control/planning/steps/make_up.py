"""Gives back the energy that spacing and the shortest step have taken, where there is room."""

import numpy as np

from gridflockd.control.base.curves import FOREVER, HOUR_MS, KW, Flags, Floats, Ints, Pieces
from gridflockd.control.base.envelopes import lingering, summed
from gridflockd.control.planning.steps.contactor import SHORTEST_STEP_MS, Present
from gridflockd.control.planning.steps.spacing import Circuits

_TRIFLE_KWH = 1e-5
_CRUMB_KWH = 0.01
"""Not worth a whole minute at a minimum power."""


class MakeUp:
    """Moves the ends of schedules, which adds no step, until each has its `wanted_kwh`."""

    def __init__(
        self, circuits: Circuits, present: Present, windows: Pieces, wanted_kwh: Floats
    ) -> None:
        self._circuits = circuits
        self._present = present
        self._windows = windows
        self._wanted_kwh = wanted_kwh
        self._devices = len(wanted_kwh)

    def settle(self, schedules: Pieces, plan: Pieces, least_milliwatt: Ints) -> Pieces:
        """A device that is left with nothing gets one short run where the `plan` began."""
        schedules = self._without_surplus(self._without_surplus(schedules))
        schedules = self._with(schedules, self._later_end(schedules))
        schedules = self._with(schedules, self._earlier_start(schedules))
        return self._with(schedules, self._only_run(schedules, plan, least_milliwatt))

    def _missing_kwh(self, schedules: Pieces) -> Floats:
        missing = self._wanted_kwh - schedules.energy_kwh(self._devices)
        return np.where(abs(missing) > _TRIFLE_KWH, missing, 0)

    def _without_surplus(self, schedules: Pieces) -> Pieces:
        """The last step is shortened, to a minute at the least, or left out."""
        present, owner, start = self._present, schedules.owner, schedules.start
        surplus = -self._missing_kwh(schedules)[owner] * _last(schedules)
        if not (surplus > 0).any():
            return schedules
        end = schedules.end - _lasting_ms(np.maximum(surplus, 0), schedules.power)
        goes_on = (start == present.now) & (schedules.power == present.power_milliwatt[owner])
        shortest = np.where(end > start, start + SHORTEST_STEP_MS, start)
        shortest = np.where(goes_on, present.free_ms[owner], shortest)
        end = np.minimum(np.maximum(end, shortest), schedules.end)
        return Pieces(owner, start, end, schedules.power)[end > start]

    def _later_end(self, schedules: Pieces) -> Pieces:
        """A device with no schedule left goes on as it does now."""
        end, power = np.full(self._devices, self._present.now), self._present.power_milliwatt.copy()
        last = schedules[_last(schedules)]
        end[last.owner], power[last.owner] = last.end, last.power
        missing = self._missing_kwh(schedules)
        owner = ((missing > 0) & (power > 0)).nonzero()[0]
        until = end[owner] + _lasting_ms(missing[owner], power[owner])
        return Pieces(owner, end[owner], until, power[owner]).clip(0, self._window_at(end)[1])

    def _earlier_start(self, schedules: Pieces) -> Pieces:
        present, missing = self._present, self._missing_kwh(schedules)
        first = schedules[_first(schedules) & (missing[schedules.owner] > 0)]
        since = first.start - _lasting_ms(missing[first.owner], first.power)
        paused = np.where(present.power_milliwatt != 0, SHORTEST_STEP_MS, 0) + present.free_ms
        earliest = np.maximum(self._window_of(first)[0], paused)
        return Pieces(first.owner, since, first.start, first.power).clip(earliest)

    def _only_run(self, schedules: Pieces, plan: Pieces, least_milliwatt: Ints) -> Pieces:
        present, missing = self._present, self._missing_kwh(schedules)
        empty = (schedules.counts(self._devices) == 0) & (present.power_milliwatt <= 0)
        worth = (missing > _CRUMB_KWH) | (least_milliwatt == 0)
        first = plan[_first(plan) & (empty & (missing > 0) & worth)[plan.owner]]
        owner = first.owner
        opens, closes = (edge[owner] for edge in self._window_of(first))
        start = np.minimum(first.start, closes - SHORTEST_STEP_MS)
        start = np.maximum(start, np.maximum(opens, present.free_ms[owner]))
        even = np.ceil(missing[owner] * KW * HOUR_MS / SHORTEST_STEP_MS).astype(np.int64)
        power = np.maximum(np.minimum(even, first.power), least_milliwatt[owner])
        end = start + SHORTEST_STEP_MS
        return Pieces(owner, start, end, power)[end <= closes]

    def _with(self, schedules: Pieces, extra: Pieces) -> Pieces:
        """Add those of the extra pieces that fit, even beside all the others."""
        if not len(extra):
            return schedules
        circuits = self._circuits
        if circuits.connections.layers:
            draw = lingering(Pieces.join(schedules, extra), circuits.reaction_ms)
            excess = circuits.excess(circuits.load_with_fading(draw))
            extra = extra[~circuits.add_to(excess, extra, circuits.reaction_ms)]
        return summed(Pieces.join(schedules, extra)) if len(extra) else schedules

    def _window_of(self, pieces: Pieces) -> tuple[Ints, Ints]:
        moments = np.zeros(self._devices, dtype=np.int64)
        moments[pieces.owner] = pieces.start
        return self._window_at(moments)

    def _window_at(self, moments: Ints) -> tuple[Ints, Ints]:
        """The start and end of each device's window at its moment; an empty one if it is away."""
        windows, moment = self._windows, moments[self._windows.owner]
        around = windows[(windows.start <= moment) & (moment < windows.end)]
        opens, closes = np.full(self._devices, FOREVER), np.zeros(self._devices, dtype=np.int64)
        opens[around.owner], closes[around.owner] = around.start, around.end
        return opens, closes


def _lasting_ms(energy_kwh: Floats, power_milliwatt: Ints) -> Ints:
    return np.rint(energy_kwh * KW * HOUR_MS / power_milliwatt).astype(np.int64)


def _first(schedules: Pieces) -> Flags:
    return np.diff(schedules.owner, prepend=-1).astype(bool)


def _last(schedules: Pieces) -> Flags:
    return np.diff(schedules.owner, append=-1).astype(bool)

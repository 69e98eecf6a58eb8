"""The load behind a main meter that is not the devices', in all or on one line.

A reading less the devices' draw is right only while nothing moves: cars follow late, and report
later still. Setpoints made from that difference would chase themselves. So the figure that limits
are kept by rises at once only on proof, which is a reading that no offer can explain or one above
the limit. Otherwise it moves only when all readings of a while agree.
"""

from collections import deque
from itertools import pairwise
from math import inf
from statistics import median_low
from typing import NamedTuple

from gridflockd.control.metering.draw import FRESH_MS, Draw
from gridflockd.control.signals.slots import QUARTER_MS

AGREEMENT_MS = FRESH_MS + 15_000
"""Long enough for every car's own meter to have spoken."""

_LEAST_UPTAKE = 0.8
"""A car that follows takes at least this share of its offer."""
_UNSEEN_KW = 0.5
"""A smaller rise of an offer is lost among the changes of the house and the sun."""
_LEAST_STEP_KW, _STEP_OF_LIMIT = 0.1, 0.01
_TYPICAL_REST_MS = 30_000
_NOISE_KW = 1e-6


class Window:
    """The values of a while, and always the latest two."""

    def __init__(self) -> None:
        self._moments: deque[int] = deque()
        self.values: deque[float] = deque()

    def add(self, now: int, value: float, length_ms: int) -> None:
        self._moments.append(now)
        self.values.append(value)
        while len(self.values) > 2 and self._moments[1] <= now - length_ms:
            self._moments.popleft()
            self.values.popleft()

    @property
    def wobble(self) -> float:
        """The usual change from one value to the next, which jumps do not affect."""
        changes = [abs(after - before) for before, after in pairwise(self.values)]
        return median_low(changes) if len(changes) > 2 else 0.0


class Relief(NamedTuple):
    """A cut that the cars have yet to follow, made for this other load."""

    until_ms: int
    other_kw: float
    lowest_kw: float
    """The lowest reading since. Only what comes on top of it is news."""


class OtherLoad:
    """All figures are in kW."""

    def __init__(self, now: int) -> None:
        self.held = -inf
        """What limits allow for."""
        self.typical = inf
        """What costs are worked out with."""
        self.latest = 0.0
        self._held_ms = self._typical_ms = now
        self._differences, self._offers = Window(), Window()
        self._believed = self._offered = self._base = 0.0
        self._relief: Relief | None = None

    def read(self, now: int, total: float, draw: Draw, limit: float, lag_ms: int) -> None:
        """`lag_ms` is how long a change of offer may take to show in the readings."""
        first = not self._differences.values
        self._believe(total - draw.measured, draw.offered, importing=total > 0)
        difference = total - draw.measured - self._believed
        self._differences.add(now, difference, AGREEMENT_MS)
        self._offers.add(now, draw.most, lag_ms)
        step = max(_LEAST_STEP_KW, _STEP_OF_LIMIT * (limit if limit < inf else abs(total)))
        if first:
            self.held = self.typical = difference
        proven = total - max(self._offers.values)
        if total > limit + _NOISE_KW and draw.most:
            proven = max(proven, self._relieve(now, total, difference, total - limit, lag_ms))
        else:
            self._relief = None
        if proven > self.held + _NOISE_KW:
            self._hold(proven + max(step, self._differences.wobble), now)
        elif now - self._held_ms >= AGREEMENT_MS:
            self._agree(now, step)
        self._follow_typical(now, step)
        self.latest = min(difference, self.held)

    def _believe(self, unmeasured: float, offered: float, *, importing: bool) -> None:
        """An offer counts as taken only as far as the main meter has risen since it was made.

        So a car that is full or asleep does not pass for room, or for sunshine.
        """
        if self._differences.values and self._believed >= self._offered:
            self._base = min(self._differences.values)
        believed = max(self._believed, unmeasured - self._base)
        if believed >= min(_LEAST_UPTAKE * offered, offered - _UNSEEN_KW):
            believed = offered
        if importing:
            believed = min(believed, max(unmeasured - min(self._base, 0.0), 0.0))
        self._believed, self._offered = believed, offered

    def _relieve(
        self, now: int, total: float, difference: float, excess: float, lag_ms: int
    ) -> float:
        """The other load for which a cut ends this overload. If the first cut has not, the cars
        without a meter were drawing less than was believed, perhaps nothing."""
        relief, allowance = self._relief, 1 / _LEAST_UPTAKE - 1
        if relief is None:
            other = difference + min(allowance * excess, self._believed)
        elif now > relief.until_ms:
            other = difference + self._believed
        else:
            other = relief.other_kw + (1 + allowance) * (total - relief.lowest_kw)
            if other <= self.held:
                self._relief = relief._replace(lowest_kw=min(relief.lowest_kw, total))
                return other
        self._relief = Relief(now + lag_ms, other, total)
        return other

    def _agree(self, now: int, step: float) -> None:
        """A small gain in room is worth new setpoints only once in a while."""
        recent, wobble = self._differences.values, self._differences.wobble
        worthwhile = 2 * step + wobble if now - self._held_ms < QUARTER_MS else step / 2
        if min(recent) > self.held + step / 2:
            self._hold(median_low(recent) + 2 * wobble, now)
        elif max(recent) + wobble < self.held - worthwhile:
            self._hold(max(recent) + wobble, now)

    def _hold(self, other: float, now: int) -> None:
        self.held, self._held_ms = other, now

    def _follow_typical(self, now: int, step: float) -> None:
        if now - self._typical_ms < _TYPICAL_REST_MS and self.typical <= self.held:
            return
        typical = min(median_low(self._differences.values), self.held)
        if (
            self.typical > self.held
            or abs(typical - self.typical) > step + self._differences.wobble
        ):
            self.typical, self._typical_ms = typical, now

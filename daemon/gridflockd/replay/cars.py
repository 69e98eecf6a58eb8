"""Cars and drivers as they are: late to react, short of their offer, tapering, and wrong about
when they leave and how much they need. docs/how-to/replay.md has the table of traits."""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from gridflockd.files.session_log import Sessions

_TAPERED_SHARE = 0.2
_LAST_POWER_SHARE = 0.2
_TAPER_STEP_S = 60.0
_SINGLE_PHASE_KW, _THREE_PHASE_KW = 7.5, 22.5
_LEAST_KW = (1.38, 4.14)
"""6 A on one phase and on three."""


@dataclass(frozen=True, slots=True)
class Traits:
    """The defaults are those of an ideal car."""

    reaction_s: float = 0.0
    uptake: float = 1.0
    tapers: bool = False
    loses: float = 0.0
    """The share of messages that vanish, each way."""
    cut_off_s: tuple[float, float] = (0.0, 0.0)
    """From when until when none gets through."""


@dataclass(eq=False, slots=True)
class SimulatedCar:
    """Follows its offers after its reaction time, until it is full or leaves."""

    traits: Traits
    rated_kw: float
    wanted_kwh: float
    now_s: float
    departure_s: float
    drawn_kwh: float = 0.0
    offer_kw: float = 0.0
    stretches: list[tuple[float, float, float]] = field(default_factory=list)
    """What it has drawn, as (start, end, kW)."""
    offers: list[tuple[float, float]] = field(default_factory=list)
    """Each change of its offer, as (time, kW)."""
    _coming: deque[tuple[float, float]] = field(default_factory=deque)

    @property
    def is_full(self) -> bool:
        return self.drawn_kwh >= self.wanted_kwh

    @property
    def power_kw(self) -> float:
        left_kwh = self.wanted_kwh - self.drawn_kwh
        if left_kwh <= 0:
            return 0.0
        ceiling = 1.0
        if self.traits.tapers:
            tapering = min(left_kwh / (_TAPERED_SHARE * self.wanted_kwh), 1.0)
            ceiling = _LAST_POWER_SHARE + (1 - _LAST_POWER_SHARE) * tapering
        return min(self.traits.uptake * self.offer_kw, ceiling * self.rated_kw)

    def offer(self, now_s: float, steps: Iterable[tuple[float, float]]) -> None:
        """Replace all offers from now on by these (time, kW), which are in order."""
        self.run_until(now_s)
        lag_s = self.traits.reaction_s
        while self._coming and self._coming[-1][0] >= now_s + lag_s:
            self._coming.pop()
        self._coming.extend((moment_s + lag_s, power_kw) for moment_s, power_kw in steps)

    def run_until(self, until_s: float) -> None:
        until_s, coming = min(until_s, self.departure_s), self._coming
        while coming and coming[0][0] <= until_s:
            moment_s, power_kw = coming.popleft()
            self._draw_until(moment_s)
            if power_kw != self.offer_kw and not (coming and coming[0][0] <= moment_s):
                self.offer_kw = power_kw
                self.offers.append((moment_s, power_kw))
        self._draw_until(until_s)

    def _draw_until(self, until_s: float) -> None:
        while self.now_s < until_s and (power_kw := self.power_kw) > 0:
            full_s = self.now_s + 3600 * (self.wanted_kwh - self.drawn_kwh) / power_kw
            end_s = min(until_s, full_s, self._steady_until_s(power_kw))
            self.drawn_kwh += power_kw * (end_s - self.now_s) / 3600
            if end_s == full_s:
                self.drawn_kwh = self.wanted_kwh
            start_s, self.now_s = self.now_s, end_s
            if self.stretches and self.stretches[-1][1:] == (start_s, power_kw):
                start_s = self.stretches.pop()[0]
            self.stretches.append((start_s, end_s, power_kw))
        self.now_s = max(self.now_s, until_s)

    def _steady_until_s(self, power_kw: float) -> float:
        if not self.traits.tapers:
            return math.inf
        before_kwh = (1 - _TAPERED_SHARE) * self.wanted_kwh - self.drawn_kwh
        return self.now_s + max(3600 * before_kwh / power_kw, _TAPER_STEP_S)


def realistic(log: Sessions, seed: int) -> tuple[Sessions, list[Traits]]:
    """The log stays the truth. What its drivers stated, and each car's minimum power, are made up
    only where it does not say."""
    random, count = np.random.default_rng(seed), len(log)
    early_s = random.uniform(1, 3, count) * 3600 * (random.random(count) < 1 / 3)
    promised_s = log.departure_s + early_s.round()
    asked_kwh = log.energy_kwh * random.uniform(1.1, 1.5, count)
    kinds = [log.power_kw <= _SINGLE_PHASE_KW, log.power_kw <= _THREE_PHASE_KW]
    least_kw = np.minimum(np.select(kinds, _LEAST_KW, 0.0), log.power_kw)
    stated_s, stated_kwh = log.stated_departure_s, log.stated_energy_kwh
    log = replace(
        log,
        min_power_kw=np.where(log.min_power_kw > 0, log.min_power_kw, least_kw),
        stated_departure_s=np.where(np.isnan(stated_s), promised_s, stated_s),
        stated_energy_kwh=np.where(np.isnan(stated_kwh), asked_kwh, stated_kwh),
    )
    cut_s = random.uniform(log.arrival_s, log.departure_s)
    cut_for_s = random.uniform(0.5, 3, count) * 3600 * (random.random(count) < 0.05)
    columns = (random.uniform(5, 15, count), random.uniform(0.88, 0.97, count), cut_s, cut_for_s)
    return log, [
        Traits(reaction_s, uptake, True, 0.01, (start_s, start_s + length_s))
        for reaction_s, uptake, start_s, length_s in np.array(columns).T.tolist()
    ]

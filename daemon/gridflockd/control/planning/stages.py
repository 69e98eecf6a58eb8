"""A stay in stages, each of which is a device of its own to the scheduler.

    now | opening | main | late | departure
                         | preheat, if there is no late stage

The opening stores a reserve, or keeps a car at its present power. The main stage ends at the
margin.

Stages never overlap, so together they keep to the car's rating. A stage that ends at the departure
is firm, and firm stages are served before all others. The others are wishes: what does not fit in
one moves on to the next. So neither a margin nor a reserve costs any car its energy.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from gridflockd.control.base.curves import (
    FOREVER,
    HOUR_MS,
    KW,
    Flags,
    Floats,
    Ints,
    Pieces,
    running_sums,
)
from gridflockd.control.base.inputs import MAX_PRIORITY
from gridflockd.control.fleet.energy import NEGLIGIBLE_KWH
from gridflockd.control.planning.request import Needs

_PLACES = 16
_LEAST_RESERVE_KWH = 0.05
_SHORTEST_H = 1 / 60
_RANK_STEP = 2 * MAX_PRIORITY + 1


class Stage(IntEnum):
    MAIN = 0
    OPENING = 1
    LATE = 2
    PREHEAT = 3


class _Rank(IntEnum):
    STEADY = -5
    PREHEAT = -4
    OVERDUE = -3
    BY_MARGIN = -2
    RESERVE = -1
    FIRM = 0


@dataclass(frozen=True, slots=True)
class Parts:
    """The devices of one call of the scheduler. The main stages come first, in the cars' order."""

    car: Ints
    stage: Ints
    start_ms: Ints
    end_ms: Ints
    priority: Ints
    needs: Needs

    def cut(self, pieces: Pieces) -> Pieces:
        """Pieces that are owned by cars, shared out among their stages, in order."""
        return _cut(pieces, self.car, self.stage, self.start_ms, self.end_ms)


@dataclass(frozen=True, slots=True)
class Stages:
    """Where each car's stages end, and the energy of those beside the main one."""

    needs: Needs
    priority: Ints
    place: Ints
    """In the queue of those that share a limit. Wishes are met one after another, since shares of
    them would each leave a remainder, and those ever smaller ones."""
    opening_kwh: Floats
    opening_end_ms: Ints
    """Zero without an opening."""
    steady_milliwatt: Ints
    """The power of an opening that is not a reserve."""
    deadline_ms: Ints
    """FOREVER without a margin."""
    late_kwh: Floats
    preheat_ms: Ints
    """FOREVER without preheating."""

    @staticmethod
    def of(
        needs: Needs,
        priority: Ints,
        top: Ints,
        departure_ms: Ints,
        margin_ms: Ints,
        reserve_kwh: Floats,
        precondition_ms: Ints,
    ) -> Stages:
        """A car that cannot be full by its margin has just the time that it needs, from now."""
        wanting = (reserve_kwh >= _LEAST_RESERVE_KWH) & ~needs.overdue
        least_kwh = _SHORTEST_H * needs.power_milliwatt / KW * needs.stored_share
        reserve_kwh = np.minimum(np.maximum(reserve_kwh, least_kwh), needs.energy_kwh) * wanting
        reserve_end = _stored_by_ms(needs, reserve_kwh) if reserve_kwh.any() else 0 * departure_ms
        deadline = np.full(len(margin_ms), FOREVER)
        if margin_ms.any():
            soonest = _stored_by_ms(needs, needs.energy_kwh)
            wished = np.maximum(departure_ms - margin_ms, soonest).clip(0)
            deadline = np.where((wished < departure_ms) & ~needs.overdue, wished, FOREVER)
        preheat = np.where(precondition_ms > 0, departure_ms - precondition_ms, FOREVER)
        none = np.zeros_like(margin_ms)
        place = _places(top, departure_ms, (deadline < FOREVER) | (reserve_kwh > 0))
        return Stages(
            needs,
            priority,
            place,
            reserve_kwh,
            reserve_end,
            none,
            deadline,
            np.zeros(len(none)),
            preheat,
        )

    def steadied(self, power_milliwatt: Ints, now: int, until: int) -> Stages:
        """These powers are kept by the cars that are still full by their margins that way."""
        if not power_milliwatt.any():
            return self
        needs, count = self.needs, len(power_milliwatt)
        hours = needs.windows.clip(now, until).hours(count)
        kept_kwh = np.minimum(hours * power_milliwatt / KW * needs.stored_share, needs.energy_kwh)
        later = replace(needs, windows=needs.windows.clip(until, self.deadline_ms))
        steady = (kept_kwh > 0) & (kept_kwh + later.possible_kwh() >= needs.energy_kwh)
        steady &= (self.deadline_ms < FOREVER) & (self.opening_kwh == 0)
        full_ms = _stored_by_ms(
            replace(needs, power_milliwatt=power_milliwatt.clip(1)), needs.energy_kwh
        )
        return replace(
            self,
            opening_kwh=np.where(steady, kept_kwh, self.opening_kwh),
            opening_end_ms=np.where(steady, np.minimum(full_ms, until), self.opening_end_ms),
            steady_milliwatt=power_milliwatt * steady,
        )

    @property
    def has_wishes(self) -> bool:
        """Whether any car has a margin or preheating."""
        return bool((self.deadline_ms < FOREVER).any())

    def parts(self, chosen: Flags) -> Parts:
        needs, staged = self.needs, self.deadline_ms < FOREVER
        late = self.late_kwh > 0
        preheat_ms = np.maximum(self.preheat_ms, self.deadline_ms)
        members = [chosen, self.opening_kwh > 0, late, (preheat_ms < FOREVER) & ~late]
        cars = [(chosen & member).nonzero()[0] for member in members]
        car, stage = np.concatenate(cars), np.arange(len(cars)).repeat([len(c) for c in cars])

        def each(*values: Ints | Floats | int) -> np.ndarray:
            return np.concatenate(
                [
                    np.full(len(own), value) if isinstance(value, int) else value[own]
                    for own, value in zip(cars, values, strict=True)
                ]
            )

        start = each(self.opening_end_ms, 0, self.deadline_ms, preheat_ms)
        end = each(self.deadline_ms, self.opening_end_ms, FOREVER, FOREVER)
        main_rank = np.select([needs.overdue, staged], [_Rank.OVERDUE, _Rank.BY_MARGIN], _Rank.FIRM)
        opening_rank = np.where(self.steady_milliwatt > 0, _Rank.STEADY, _Rank.RESERVE)
        rank = each(main_rank, opening_rank, _Rank.FIRM, _Rank.PREHEAT)
        steady = each(0, self.steady_milliwatt, 0, 0)
        main_kwh = np.maximum(needs.energy_kwh - self.opening_kwh - self.late_kwh, 0)
        main_kwh[main_kwh < NEGLIGIBLE_KWH / 10] = 0
        split = Needs(
            each(main_kwh, self.opening_kwh, self.late_kwh, 0),
            needs.stored_share[car],
            np.where(steady > 0, steady, needs.power_milliwatt[car]),
            np.where(steady > 0, steady, needs.least_milliwatt[car]),
            _cut(needs.windows, car, stage, start, end),
            needs.overdue[car],
        )
        if len(cars[Stage.PREHEAT]):
            heat_kwh = np.where(stage == Stage.PREHEAT, split.possible_kwh(), split.energy_kwh)
            split = replace(split, energy_kwh=heat_kwh)
        own = self.priority[car] * ~split.overdue + rank * _RANK_STEP
        queued = (rank == _Rank.BY_MARGIN) | (rank == _Rank.RESERVE)
        return Parts(car, stage, start, end, own * _PLACES - self.place[car] * queued, split)

    def wished(self) -> Needs:
        """The needs, within the margins."""
        return replace(self.needs, windows=self.needs.windows.clip(0, self.deadline_ms))

    def main_windows(self) -> Pieces:
        """After the opening, and within the margins."""
        return self.needs.windows.clip(self.opening_end_ms, self.deadline_ms)

    def give_way(
        self, short_kwh: Floats, easing: Flags, min_milliwatt: Ints
    ) -> tuple[Stages, Flags]:
        """The next stages to try, and the cars for which they differ.

        `short_kwh` is by stage and car, and among the `easing` cars only steadiness is given up.
        Elsewhere what did not fit moves on a stage, and a car whose last stage does not fit is
        planned whole. One that gets nothing at the least offer that it is believed to need goes
        back to `min_milliwatt`.
        """
        needs, steady = self.needs, easing & (self.steady_milliwatt > 0)
        starved = short_kwh[: Stage.PREHEAT].sum(axis=0) > 0.99 * needs.energy_kwh
        starved &= needs.least_milliwatt > min_milliwatt
        least = np.where(starved, min_milliwatt, needs.least_milliwatt)
        short_kwh = short_kwh * ~(starved | easing)
        overflow_kwh = short_kwh[Stage.MAIN] * (self.deadline_ms < FOREVER)
        moved = replace(
            self,
            needs=replace(needs, least_milliwatt=least),
            opening_kwh=self.opening_kwh - short_kwh[Stage.OPENING],
            late_kwh=self.late_kwh + overflow_kwh,
        )
        pressed = (short_kwh[Stage.MAIN] > overflow_kwh) & (self.opening_kwh > 0)
        pressed |= short_kwh[Stage.LATE] > 0
        differ = (overflow_kwh > 0) | (short_kwh[Stage.OPENING] > 0) | pressed | starved | steady
        return moved._without_opening(steady | (moved.opening_kwh < NEGLIGIBLE_KWH)).whole(
            pressed
        ), differ

    def whole(self, cars: Flags) -> Stages:
        """These cars have only their main stage."""
        return replace(
            self._without_opening(cars),
            deadline_ms=np.where(cars, FOREVER, self.deadline_ms),
            late_kwh=self.late_kwh * ~cars,
        )

    def _without_opening(self, cars: Flags) -> Stages:
        return replace(
            self,
            opening_kwh=self.opening_kwh * ~cars,
            opening_end_ms=self.opening_end_ms * ~cars,
            steady_milliwatt=self.steady_milliwatt * ~cars,
        )


def _places(top: Ints, departure_ms: Ints, wishing: Flags) -> Ints:
    """By departure, under each top limit. The last place is shared."""
    cars = (wishing & (top >= 0)).nonzero()[0]
    cars = cars[departure_ms[cars].argsort(kind="stable")]
    places = np.zeros(len(top), dtype=np.int64)
    places[cars] = np.minimum(running_sums(top[cars], np.ones_like(cars)), _PLACES) - 1
    return places


def _cut(pieces: Pieces, car: Ints, stage: Ints, start_ms: Ints, end_ms: Ints) -> Pieces:
    shares = []
    for kind in range(int(stage.max(initial=0)) + 1):
        parts = (stage == kind).nonzero()[0]
        part_of = np.full(int(max(car.max(initial=0), pieces.owner.max(initial=0))) + 1, -1)
        part_of[car[parts]] = parts
        owned = pieces.owned_by(part_of[pieces.owner])
        shares.append(owned[owned.owner >= 0].clip(start_ms, end_ms))
    return shares[0] if len(shares) == 1 else Pieces.join(*shares)


def _stored_by_ms(needs: Needs, energy_kwh: Floats) -> Ints:
    """When each car can have stored so much at the soonest: zero for nothing, FOREVER for never."""
    windows = needs.windows
    hours = energy_kwh / needs.stored_share / (needs.power_milliwatt / KW)
    needed = np.floor(np.minimum(hours * HOUR_MS, FOREVER)).astype(np.int64)[windows.owner]
    spare = windows.end - windows.start
    if not np.array_equal(windows.owner, np.arange(len(hours))):
        spare = running_sums(windows.owner, spare)
    spare = spare - needed
    moments = np.full(len(hours), FOREVER)
    np.minimum.at(moments, windows.owner, np.where(spare >= 0, windows.end - spare, FOREVER))
    return np.where(energy_kwh > 0, moments, 0)

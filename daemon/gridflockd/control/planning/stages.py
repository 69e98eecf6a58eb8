"""A stay in stages, each of which is a device of its own to the scheduler.

    now | reserve | main | late | departure
                         | preheat, if there is no late stage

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

_RANK_STEP = 2 * MAX_PRIORITY + 1
_SLIPPAGE_KWH = 0.01
"""A wish that is short by less is left so until the next plan."""


class Stage(IntEnum):
    MAIN = 0
    RESERVE = 1
    LATE = 2
    PREHEAT = 3


class _Rank(IntEnum):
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
    departure_ms: Ints
    reserve_kwh: Floats
    reserve_end_ms: Ints
    """Zero without a reserve."""
    deadline_ms: Ints
    """FOREVER without a margin."""
    late_kwh: Floats
    preheat_ms: Ints
    """FOREVER without preheating."""

    @staticmethod
    def of(
        needs: Needs,
        priority: Ints,
        departure_ms: Ints,
        margin_ms: Ints,
        reserve_kwh: Floats,
        precondition_ms: Ints,
    ) -> Stages:
        """A car that cannot be full by its margin has just the time that it needs, from now."""
        reserve_kwh = np.minimum(reserve_kwh, needs.energy_kwh) * ~needs.overdue
        reserve_kwh[reserve_kwh < _SLIPPAGE_KWH] = 0
        reserve_end = _stored_by_ms(needs, reserve_kwh) if reserve_kwh.any() else 0 * departure_ms
        deadline = np.full(len(margin_ms), FOREVER)
        if margin_ms.any():
            soonest = _stored_by_ms(needs, needs.energy_kwh)
            wished = np.maximum(departure_ms - margin_ms, soonest + 1)
            deadline = np.where((wished < departure_ms) & ~needs.overdue, wished, FOREVER)
        preheat = np.where(precondition_ms > 0, departure_ms - precondition_ms, FOREVER)
        no_late = np.zeros(len(margin_ms))
        return Stages(
            needs, priority, departure_ms, reserve_kwh, reserve_end, deadline, no_late, preheat
        )

    def parts(self, chosen: Flags) -> Parts:
        needs, staged = self.needs, self.deadline_ms < FOREVER
        late = self.late_kwh > 0
        preheat_ms = np.maximum(self.preheat_ms, self.deadline_ms)
        members = [chosen, self.reserve_kwh > 0, late, (preheat_ms < FOREVER) & ~late]
        cars = [(chosen & member).nonzero()[0] for member in members]
        car, stage = np.concatenate(cars), np.arange(len(cars)).repeat([len(c) for c in cars])

        def each(*values: Ints | Floats | int) -> np.ndarray:
            return np.concatenate(
                [
                    np.full(len(own), value) if isinstance(value, int) else value[own]
                    for own, value in zip(cars, values, strict=True)
                ]
            )

        start = each(self.reserve_end_ms, 0, self.deadline_ms, preheat_ms)
        end = each(self.deadline_ms, self.reserve_end_ms, FOREVER, FOREVER)
        main_rank = np.select([needs.overdue, staged], [_Rank.OVERDUE, _Rank.BY_MARGIN], _Rank.FIRM)
        rank = each(main_rank, _Rank.RESERVE, _Rank.FIRM, _Rank.PREHEAT)
        main_kwh = np.maximum(needs.energy_kwh - self.reserve_kwh - self.late_kwh, 0)
        split = Needs(
            each(main_kwh, self.reserve_kwh, self.late_kwh, 0),
            needs.stored_share[car],
            needs.power_milliwatt[car],
            needs.least_milliwatt[car],
            _cut(needs.windows, car, stage, start, end),
            needs.overdue[car],
        )
        if len(cars[Stage.PREHEAT]):
            heat_kwh = np.where(stage == Stage.PREHEAT, split.possible_kwh(), split.energy_kwh)
            split = replace(split, energy_kwh=heat_kwh)
        own = self.priority[car] * ~split.overdue
        return Parts(car, stage, start, end, own + rank * _RANK_STEP, split)

    def wished(self) -> Needs:
        """The needs, within the margins."""
        return replace(self.needs, windows=self.needs.windows.clip(0, self.deadline_ms))

    def give_way(
        self, parts: Parts, shortfall_kwh: Floats, min_milliwatt: Ints
    ) -> tuple[Stages, Flags]:
        """The stages once what did not fit has moved on, and the cars for which they differ.

        A car whose late stage does not fit has no margin to spare, and is planned whole. One that
        gets nothing at the least offer that it is believed to need goes back to `min_milliwatt`.
        """
        short = np.zeros((len(Stage), len(self.priority)))
        short[parts.stage, parts.car] = shortfall_kwh * (shortfall_kwh > _SLIPPAGE_KWH)
        needs, missing_kwh = self.needs, short[: Stage.PREHEAT].sum(axis=0)
        starved = (needs.least_milliwatt > min_milliwatt) & (missing_kwh > 0.99 * needs.energy_kwh)
        short[:, starved] = 0
        least = np.where(starved, min_milliwatt, needs.least_milliwatt)
        overflow_kwh = short[Stage.MAIN] * (self.deadline_ms < FOREVER)
        reserve_kwh = self.reserve_kwh - short[Stage.RESERVE]
        reserve_kwh[reserve_kwh < NEGLIGIBLE_KWH] = 0
        moved = replace(
            self,
            needs=replace(needs, least_milliwatt=least),
            reserve_kwh=reserve_kwh,
            reserve_end_ms=self.reserve_end_ms * (reserve_kwh > 0),
            late_kwh=self.late_kwh + overflow_kwh,
        )
        pressed = short[Stage.LATE] > 0
        differ = (overflow_kwh > 0) | (short[Stage.RESERVE] > 0) | pressed | starved
        return moved.whole(pressed), differ

    def whole(self, cars: Flags) -> Stages:
        """These cars have only their main stage."""
        return replace(
            self,
            reserve_kwh=self.reserve_kwh * ~cars,
            reserve_end_ms=self.reserve_end_ms * ~cars,
            deadline_ms=np.where(cars, FOREVER, self.deadline_ms),
            late_kwh=self.late_kwh * ~cars,
        )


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
    needed = np.ceil(np.minimum(hours * HOUR_MS, FOREVER)).astype(np.int64)[windows.owner]
    spare = windows.end - windows.start
    if not np.array_equal(windows.owner, np.arange(len(hours))):
        spare = running_sums(windows.owner, spare)
    spare = spare - needed
    moments = np.full(len(hours), FOREVER)
    np.minimum.at(moments, windows.owner, np.where(spare >= 0, windows.end - spare, FOREVER))
    return np.where(energy_kwh > 0, moments, 0)

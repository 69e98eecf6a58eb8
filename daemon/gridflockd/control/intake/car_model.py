"""What a car really takes: one estimator for each, with the states of `Car`.

Readings add up to trials, a trial gives a finding, and `TRANSITIONS` says what follows. A plan sees
only the result: a cap, an uptake, a least offer, and whether the car rests. Without proof that a
car cannot take more, it is offered more: every cap leaves headroom, and every rest has an offer.
"""

from enum import Enum, auto
from typing import NamedTuple

from gridflockd.control.base.curves import FOREVER, HOUR_MS, KW
from gridflockd.control.fleet.habits import ALLOWANCE
from gridflockd.control.fleet.states import Car
from gridflockd.control.fleet.table import DeviceTable


class Finding(Enum):
    DRAWS = auto()
    """The first sign of life."""
    ALL = auto()
    MOST = auto()
    LITTLE = auto()
    """These three say how much of its offer the car takes, where that is all there is to say."""
    MORE = auto()
    SAME = auto()
    HELD = auto()
    FALLING = auto()
    IN_PROPORTION = auto()
    """These compare with the trial that showed it to take less. HELD is the same, and little."""
    NOTHING = auto()
    STOPPED = auto()
    """Nothing, with over half of its energy: in the middle of a run, or for long."""
    STALLED = auto()
    """Nothing for long, with less."""
    DUE = auto()
    """It has gone without a better offer for long enough."""


_F = Finding
_BY_SHARE = {
    _F.ALL: Car.FOLLOWING,
    _F.MOST: Car.LAGGING,
    _F.NOTHING: Car.PROMPTED,
    _F.STOPPED: Car.FULL,
}
_SLOWING = _BY_SHARE | {_F.FALLING: Car.TAPERING, _F.IN_PROPORTION: Car.LAGGING}
TRANSITIONS: dict[Car, dict[Finding, Car]] = {
    Car.WAKING: {_F.DRAWS: Car.FOLLOWING, _F.NOTHING: Car.PROMPTED},
    Car.FOLLOWING: _BY_SHARE | {_F.LITTLE: Car.TESTING},
    Car.TESTING: _SLOWING | {_F.LITTLE: Car.CAPPED, _F.HELD: Car.CAPPED, _F.SAME: Car.LAGGING},
    Car.CAPPED: _SLOWING | {_F.MORE: Car.TESTING, _F.DUE: Car.TESTING},
    Car.LAGGING: _SLOWING | {_F.LITTLE: Car.LAGGING, _F.HELD: Car.LAGGING, _F.SAME: Car.LAGGING},
    Car.TAPERING: _SLOWING | {_F.LITTLE: Car.TESTING, _F.DUE: Car.TESTING},
    Car.PROMPTED: {_F.DRAWS: Car.FOLLOWING, _F.STOPPED: Car.FULL, _F.STALLED: Car.ASLEEP},
    Car.FULL: {_F.DRAWS: Car.FOLLOWING, _F.DUE: Car.PROMPTED},
    Car.ASLEEP: {_F.DRAWS: Car.FOLLOWING, _F.DUE: Car.PROMPTED},
}
"""A finding that a state does not list changes nothing."""

_IDLE = (Car.WAKING, Car.PROMPTED, Car.FULL, Car.ASLEEP)
_ALL, _MOST = 0.85, 0.72
"""Shares of an offer."""
_RISE, _FALL, _NOISE = 1.1, 0.87, 0.03
"""Changes of a power that count."""
_HEADROOM = 1.2
"""A cap over what the car takes. A car that takes all of that has clearly risen."""
_LEAST_UPTAKE = 0.05
_STANDBY_KW = 0.25
_RESOLUTION_KWH = 0.1
_THREE_PHASE_MILLIWATT = 4_140_000
"""6 A on three phases, below which many cars do not start."""
_TRIAL_H, _REGISTER_TRIAL_H, _PATIENCE_H = 1.9 / 60, 4.9 / 60, 14.9 / 60
_RETRY_MS = 1_800_000


class Sample(NamedTuple):
    """The time between two readings: what was asked for, and what register and power make of it."""

    hours: float
    asked_kwh: float
    counted_kwh: float | None
    measured_kwh: float | None


class _Trial(NamedTuple):
    offer_kw: float
    drawn_kw: float
    noise: float = _NOISE

    @property
    def share(self) -> float:
        return min(self.drawn_kw / self.offer_kw, 1.0)


def observe(table: DeviceTable, row: int, sample: Sample, now: int) -> Finding | None:
    """Take in a sample, and return the finding if it has moved the car on."""
    state, trial = Car(table.car_state.item(row)), None
    if not sample.hours and (sample.counted_kwh or 0.0) < _RESOLUTION_KWH / 2:
        table.running[row] = False
        finding = _due(table, row, state, now)
    elif not _draws(sample):
        finding = _idle(table, row, state, sample, now)
    elif state in _IDLE:
        finding = Finding.DRAWS
    else:
        table.idle_h[row], table.running[row] = 0, True
        if trial := _add_to_trial(table, row, sample):
            finding = _due(table, row, state, now) or _judge(table, row, state, trial)
        else:
            finding = None
    if finding is None or finding not in TRANSITIONS[state]:
        return None
    table.car_state[row] = TRANSITIONS[state][finding]
    if trial is None:
        _mind_rest(table, row, state, finding, now)
    else:
        _adopt(table, row, finding, trial, now)
    return finding


def model_of(table: DeviceTable, row: int) -> tuple[int, float, int, int]:
    """All that a plan takes from the estimator."""
    return (
        table.cap_milliwatt.item(row),
        table.uptake.item(row),
        table.wakes_milliwatt.item(row),
        max(table.car_state.item(row), Car.TAPERING),
    )


def restart_trial(table: DeviceTable, row: int) -> None:
    table.trial_h[row] = table.trial_asked_kwh[row] = 0
    table.trial_drawn_kwh[row] = table.trial_measured_kwh[row] = 0


def forget(table: DeviceTable, row: int) -> None:
    """What was learnt under other ratings no longer applies."""
    table.lost_kwh[row] = 0
    table.cap_milliwatt[row] = table.wakes_milliwatt[row] = table.drew_milliwatt[row] = 0
    table.uptake[row], table.held_kw[row] = 1.0, 0
    table.car_state[row], table.idle_h[row] = Car.WAKING, 0
    restart_trial(table, row)


def rouse(table: DeviceTable, row: int) -> None:
    """A car that asks anew gets a new chance."""
    if table.car_state[row] >= Car.FULL:
        table.car_state[row], table.idle_h[row] = Car.WAKING, 0


# From samples to findings


def _draws(sample: Sample) -> bool:
    """A sample that says nothing is given the benefit of the doubt."""
    if sample.counted_kwh is None and sample.measured_kwh is None:
        return True
    drawn = max(sample.counted_kwh or 0.0, sample.measured_kwh or 0.0)
    return drawn > min(_STANDBY_KW * sample.hours, sample.asked_kwh / 10)


def _idle(table: DeviceTable, row: int, state: Car, sample: Sample, now: int) -> Finding | None:
    table.idle_h[row] = idle_h = table.idle_h.item(row) + sample.hours
    if state is Car.ASLEEP:
        table.due_again_ms[row] = now + _RETRY_MS
    if state >= Car.FULL:
        return None
    enough_h = _TRIAL_H
    if sample.measured_kwh is None:  # The register may be between two of its steps.
        enough_h = max(_REGISTER_TRIAL_H, 2 * _RESOLUTION_KWH * sample.hours / sample.asked_kwh)
    if idle_h < enough_h:
        _add_to_trial(table, row, sample, conclude=False)
        return None
    if state is Car.PROMPTED:
        if idle_h < _PATIENCE_H:
            return None
        return Finding.STOPPED if _has_most(table, row) else Finding.STALLED
    by_itself = table.running.item(row) and not _may_need_more(table, row)
    return Finding.STOPPED if by_itself and _has_most(table, row) else Finding.NOTHING


def _due(table: DeviceTable, row: int, state: Car, now: int) -> Finding | None:
    if 0 < table.cap_milliwatt.item(row) < table.rated_milliwatt.item(row):
        waiting = table.shortfall_kwh.item(row) > 0
    else:
        waiting = state >= Car.FULL and not table.told_milliwatt.item(row)
    return Finding.DUE if waiting and now >= table.due_again_ms.item(row) else None


def _add_to_trial(
    table: DeviceTable, row: int, sample: Sample, *, conclude: bool = True
) -> _Trial | None:
    """Returns the trial once it is long enough to tell a share from the meter's resolution."""
    table.trial_h[row] = hours = table.trial_h.item(row) + sample.hours
    table.trial_asked_kwh[row] = asked = table.trial_asked_kwh.item(row) + sample.asked_kwh
    drawn = table.trial_drawn_kwh.item(row) + (sample.counted_kwh or 0.0)
    measured = table.trial_measured_kwh.item(row) + (sample.measured_kwh or 0.0)
    table.trial_drawn_kwh[row], table.trial_measured_kwh[row] = drawn, measured
    if not conclude or hours < _TRIAL_H or asked <= 0:
        return None
    step, noise = max(table.step_kwh.item(row), _RESOLUTION_KWH), _NOISE
    if sample.measured_kwh is not None:
        drawn = drawn if drawn > measured + step else measured
    elif sample.counted_kwh and hours >= _REGISTER_TRIAL_H and asked >= min(8 * step, 5):
        noise += _RESOLUTION_KWH / 2 / asked
    else:
        return None
    restart_trial(table, row)
    trial = _Trial(asked / hours, drawn / hours, noise)
    withheld_kw = (table.rated_milliwatt.item(row) - table.cap_milliwatt.item(row)) / KW
    table.lost_kwh[row] += asked - drawn + withheld_kw * hours * (table.cap_milliwatt[row] > 0)
    if not 0 < table.drew_milliwatt.item(row) <= trial.offer_kw * KW:
        table.drew_milliwatt[row] = round(trial.offer_kw * KW)
    return trial


def _judge(table: DeviceTable, row: int, state: Car, trial: _Trial) -> Finding | None:
    held_kw, held_offer_kw = table.held_kw.item(row), table.held_offer_kw.item(row)
    share = trial.share
    if state is Car.CAPPED and trial.drawn_kw > (1 + trial.noise) * held_kw:
        return Finding.MORE
    if trial.drawn_kw > _RISE * held_kw:
        return Finding.ALL if share >= _ALL else Finding.MOST if share >= _MOST else Finding.LITTLE
    if share >= _ALL:
        return None  # An offer below the car's ceiling says nothing about that.
    lowered = trial.offer_kw < _FALL * held_offer_kw
    if lowered and share < _RISE * held_kw / held_offer_kw and state is not Car.TAPERING:
        return Finding.IN_PROPORTION
    if trial.drawn_kw < _FALL * held_kw:
        return Finding.FALLING
    return Finding.SAME if share >= _MOST else Finding.HELD


def _has_most(table: DeviceTable, row: int) -> bool:
    stored_kwh = table.metered_kwh.item(row) * table.efficiency.item(row)
    return bool(2 * stored_kwh >= table.energy_kwh.item(row))


# What a state means for the plan


def _adopt(table: DeviceTable, row: int, finding: Finding, trial: _Trial, now: int) -> None:
    """A trial has led to the present state."""
    state = Car(table.car_state.item(row))
    if state is Car.CAPPED:
        _cap(table, row, trial, now)
    elif state is Car.TAPERING:
        _keep_offer(table, row, trial, now)
    else:
        _lift_cap(table, row)
    if finding not in (Finding.SAME, Finding.HELD, Finding.MORE, Finding.DUE):
        table.held_kw[row] = 0 if state is Car.FOLLOWING else trial.drawn_kw
        table.held_offer_kw[row] = trial.offer_kw
    learns = state in (Car.FOLLOWING, Car.LAGGING, Car.TAPERING)
    if learns and abs(trial.share - table.uptake.item(row)) > trial.noise:
        table.uptake[row] = max(round(trial.share, 3), _LEAST_UPTAKE)


def _cap(table: DeviceTable, row: int, trial: _Trial, now: int) -> None:
    cap = max(round(trial.drawn_kw * _HEADROOM * 100) * KW // 100, KW // 100)
    cap = max(cap, table.min_milliwatt.item(row), table.wakes_milliwatt.item(row))
    table.cap_milliwatt[row] = cap = min(cap, table.rated_milliwatt.item(row))
    table.uptake[row] = min(max(trial.drawn_kw * KW / cap, _LEAST_UPTAKE), 1.0)
    table.due_again_ms[row] = now + _RETRY_MS


def _keep_offer(table: DeviceTable, row: int, trial: _Trial, now: int) -> None:
    """A higher offer would not slow a taper down."""
    offer = max(round(trial.offer_kw * KW), table.told_milliwatt.item(row))
    table.cap_milliwatt[row] = min(offer, table.rated_milliwatt.item(row))
    table.due_again_ms[row] = now + _RETRY_MS


def _lift_cap(table: DeviceTable, row: int) -> None:
    """Offer full power but expect no more than before, or the plan would put the charging off."""
    if cap := table.cap_milliwatt.item(row):
        share = table.uptake.item(row) * cap / table.rated_milliwatt.item(row)
        table.cap_milliwatt[row], table.uptake[row] = 0, max(share, _LEAST_UPTAKE)


def _mind_rest(table: DeviceTable, row: int, before: Car, finding: Finding, now: int) -> None:
    """The car has stopped or started. Only one that has tapered off is full beyond doubt."""
    restart_trial(table, row)
    _lift_cap(table, row)
    table.held_kw[row] = 0
    if finding is Finding.NOTHING:
        least = _enough_milliwatt(table, row)
        least = least if _may_need_more(table, row) else min(least, _THREE_PHASE_MILLIWATT)
        table.wakes_milliwatt[row] = max(least, table.wakes_milliwatt.item(row))
    elif finding is Finding.STALLED:
        table.due_again_ms[row] = now + _RETRY_MS
    elif finding is Finding.STOPPED:
        last_call = _last_call_ms(table, row)
        settled = before is Car.TAPERING or (before is Car.PROMPTED and last_call <= now)
        table.due_again_ms[row] = FOREVER if settled else max(last_call, now + _RETRY_MS)
    else:
        table.idle_h[row] = 0


def _enough_milliwatt(table: DeviceTable, row: int) -> int:
    """A car may have a minimum that it has not declared. It is at most what it once drew at."""
    enough = table.drew_milliwatt.item(row) or _THREE_PHASE_MILLIWATT
    return int(min(enough, table.rated_milliwatt.item(row)))


def _may_need_more(table: DeviceTable, row: int) -> bool:
    return bool(0 < table.told_milliwatt.item(row) < _enough_milliwatt(table, row) * (1 - _NOISE))


def _last_call_ms(table: DeviceTable, row: int) -> int:
    """When a car that seems full must be tried again, for the rest to fit if it was not."""
    left_kwh = table.energy_kwh.item(row) / table.efficiency.item(row) - table.metered_kwh.item(row)
    hours = (
        max(left_kwh, 0) * (1 + ALLOWANCE) / (table.rated_milliwatt.item(row) / KW) + _PATIENCE_H
    )
    return int(table.departure_ms.item(row) - table.early_ms.item(row) - hours * HOUR_MS)

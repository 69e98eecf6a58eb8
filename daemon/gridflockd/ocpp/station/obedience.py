"""What the meter shows of a connector: whether it obeys, and on which lines the car draws."""

from gridflockd.ocpp.station.context import Context
from gridflockd.ocpp.station.meter import Draw
from gridflockd.ocpp.station.state import Transaction
from gridflockd.ocpp.station.steps import between
from gridflockd.ocpp.wire.samples import Sample

# The mains may be a tenth above its nominal voltage, and a station uses some power itself.
_VOLTAGE_SHARE = 1.1
_IDLE_KW = 0.3
_LEAST_REACTION_S = 2.0
_LOADED_A = 1.0
_CHARGING_A = 5.0


def judge(
    context: Context, transaction: Transaction, draw: Draw, sample: Sample, now: float
) -> None:
    _judge_limit(context, transaction, draw, now)
    _note_lines(transaction, sample.currents_a)


def _judge_limit(context: Context, transaction: Transaction, draw: Draw, now: float) -> None:
    """Only a draw that has really come down clears a station: a high limit proves nothing."""
    limits = transaction.limits
    if not limits and context.state.default_kw is not None:
        limits = [(transaction.started_at, context.state.default_kw)]
    reaction_s = max(context.settings.reaction_seconds, _LEAST_REACTION_S)
    if now >= transaction.started_at + reaction_s:  # Until then the car is still ramping up.
        transaction.peak_kw = max(transaction.peak_kw, draw.power_kw)
    late_s = min(now - (transaction.meter.at or now), 90.0)
    earliest = draw.since - late_s - reaction_s
    if not limits or earliest < limits[0][0]:
        return
    allowed_kw = max(between(limits, earliest, now + reaction_s)) * _VOLTAGE_SHARE + _IDLE_KW
    if draw.least_kw > allowed_kw:
        if not transaction.ignores_profile:
            transaction.peak_kw = draw.power_kw
        transaction.ignores_profile = True
    elif draw.power_kw <= allowed_kw < transaction.peak_kw:
        transaction.ignores_profile = False


def _note_lines(transaction: Transaction, currents_a: dict[str, float]) -> None:
    """A line counts from when it first carries current, or is missing from a sample."""
    car = transaction.car
    if car.lines or max(currents_a.values(), default=0.0) >= _CHARGING_A:
        unmeasured_a = _LOADED_A if currents_a else 0.0
        car.lines = [
            line
            for line in ("L1", "L2", "L3")
            if line in car.lines or currents_a.get(line, unmeasured_a) >= _LOADED_A
        ]

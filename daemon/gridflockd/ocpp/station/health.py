"""A station as operators see it. This is stored with its state, so any process can show it."""

from typing import Any

from gridflockd.control.base.times import format_time
from gridflockd.ocpp.station.station import Charge, Station
from gridflockd.ocpp.station.steps import limit_at


def health(station: Station, now: float) -> dict[str, Any]:
    context, state = station.context, station.context.state
    vendor, model, firmware = state.nameplate or (None, None, None)
    running = {n: each for n, each in station.charges.items() if each.transaction.ended_at is None}
    numbers = sorted({*map(int, state.statuses), *running})
    return {
        "online": context.offline_since is None,
        "version": state.version,
        "vendor": vendor,
        "model": model,
        "firmware": firmware,
        "last_heard": station.heard_at and format_time(int(station.heard_at)),
        "problems": _problems(station, running),
        "connectors": [
            {
                "id": context.device(number),
                "status": state.statuses.get(str(number)),
                "transaction": _transaction(running[number], now) if number in running else None,
            }
            for number in numbers
        ],
    }


def _problems(station: Station, running: dict[int, Charge]) -> list[str]:
    context, problems = station.context, []
    if station.setup and station.setup.default_refusal:
        problems.append("holds no default profile, so a new car may start at full power")
    if station.relay and station.relay.trouble:
        owed = len(context.state.upstream.owed)
        problems.append(f"upstream {station.relay.trouble}; messages kept for it: {owed}")
    faulted = (n for n, status in context.state.statuses.items() if status == "Faulted")
    problems += [f"connector {number} reports a fault" for number in faulted]
    for number, charge in running.items():
        if context.offline_since is None and (fault := charge.steering.fault()):
            problems.append(f"connector {number} {fault}")
        if charge.report.refusal:
            problems.append(f"connector {number} has no session: {charge.report.refusal}")
        if charge.transaction.car.slept:
            problems.append(f"the car on connector {number} takes nothing and may be asleep")
    return problems


def _transaction(charge: Charge, now: float) -> dict[str, Any]:
    transaction, meter = charge.transaction, charge.transaction.meter
    return {
        "id": transaction.id,
        "allowed": transaction.allowed,
        "energy_kwh": round(meter.energy_kwh, 3),
        "power_kw": meter.power_kw and round(meter.power_kw, 3),
        "soc_percent": meter.soc_percent,
        "limit_kw": round(limit_at(transaction.limits, now), 3) if transaction.limits else None,
        "departure_from": transaction.demand.departure_from,
        "energy_from": transaction.demand.energy_from,
    }

"""Setpoints on their way out, and their form on the wire."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import orjson

from gridflockd.control.curves import KW, Ints
from gridflockd.control.records import Message, Setpoint
from gridflockd.control.table import CLEARED, Table
from gridflockd.control.times import format_time

GATEWAY_MESSAGE_BYTES = 120_000
"""Below the 128 KB that the strictest brokers allow."""


@dataclass(frozen=True, slots=True)
class Batch:
    """Setpoints of which any subset is safe to deliver. Reductions come first."""

    setpoints: list[Setpoint] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.setpoints)

    def messages(self) -> list[Message]:
        messages: list[Message] = []
        bundles: dict[str, list[bytes]] = defaultdict(list)
        for setpoint in self.setpoints:
            body = _body(setpoint)
            if setpoint.gateway is not None:
                ended = {"ended": True} if setpoint.ended else {}
                bundles[setpoint.gateway].append(
                    orjson.dumps({"id": setpoint.device} | body | ended)
                )
                continue
            topic = f"devices/{setpoint.device}/setpoint"
            messages.append(Message(topic, orjson.dumps(body), retain=True))
            if setpoint.ended:
                messages.append(Message(topic, b"", retain=True))
        for gateway, items in bundles.items():
            messages += bundle(f"gateways/{gateway}/setpoint", items)
        return messages


def held_setpoints(table: Table, rows: Ints, now: int) -> Batch:
    """What these rows hold, as setpoints."""
    pieces = table.arena.load(table.held[rows])
    pieces = pieces[pieces.end > now]
    columns = (pieces.start / 1000, pieces.end / 1000, pieces.power / KW)
    steps = tuple(zip(*(column.tolist() for column in columns), strict=True))
    bounds = [0, *pieces.counts(len(rows)).cumsum().tolist()]
    facts = zip(
        rows.tolist(),
        (table.told_mw[rows] / KW).tolist(),
        (table.valid_ms[rows] / 1000).tolist(),
        (table.held_fallback_mw[rows] / KW).tolist(),
        table.told_shortfall_kwh[rows].round(4).tolist(),
        table.plan_id[rows].tolist(),
        (table.stage[rows] == CLEARED).tolist(),
        strict=True,
    )
    return Batch(
        [
            Setpoint(
                table.device[row],
                table.gateway[row],
                table.session_id[row],
                power_kw,
                steps[bounds[index] : bounds[index + 1]],
                *rest,
            )
            for index, (row, power_kw, *rest) in enumerate(facts)
        ]
    )


def bundle(topic: str, items: Iterable[bytes]) -> Iterator[Message]:
    """JSON arrays of encoded items, in as few messages as their size allows."""
    pending: list[bytes] = []
    size = 0
    for item in items:
        if pending and size + len(item) > GATEWAY_MESSAGE_BYTES:
            yield Message(topic, b"[" + b",".join(pending) + b"]")
            pending, size = [], 0
        pending.append(item)
        size += len(item) + 1
    if pending:
        yield Message(topic, b"[" + b",".join(pending) + b"]")


def schedule_json(schedule: Iterable[tuple[float, float, float]]) -> list[dict[str, Any]]:
    return [
        {"start": format_time(start), "end": format_time(end), "power_kw": power_kw}
        for start, end, power_kw in schedule
    ]


def _body(setpoint: Setpoint) -> dict[str, Any]:
    return {
        "power_kw": setpoint.power_kw,
        "schedule": schedule_json(setpoint.schedule),
        "valid_until": format_time(setpoint.valid_until),
        "fallback_kw": setpoint.fallback_kw,
        "shortfall_kwh": setpoint.shortfall_kwh,
        "session_id": setpoint.session_id,
        "plan_id": setpoint.plan_id,
    }

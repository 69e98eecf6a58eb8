"""Setpoints as topics and JSON."""

import math
from collections import defaultdict
from typing import Any

import orjson

from gridflockd.control.base.outputs import Setpoint
from gridflockd.control.base.times import format_time
from gridflockd.control.setpoints.batch import Batch
from gridflockd.control.views.values import schedule_json
from gridflockd.protocol.messages import Message, bundle


def setpoint_messages(batch: Batch) -> list[Message]:
    messages: list[Message] = []
    bundles: dict[str, list[bytes]] = defaultdict(list)
    for setpoint in batch.setpoints:
        body = _body(setpoint)
        if setpoint.gateway is not None:
            ended = {"ended": True} if setpoint.ended else {}
            bundles[setpoint.gateway].append(orjson.dumps({"id": setpoint.device} | body | ended))
            continue
        topic = f"devices/{setpoint.device}/setpoint"
        messages.append(Message(topic, orjson.dumps(body), retain=True))
        if setpoint.ended:
            messages.append(Message(topic, b"", retain=True))
    for gateway, items in bundles.items():
        messages += bundle(f"gateways/{gateway}/setpoint", items)
    return messages


def _body(setpoint: Setpoint) -> dict[str, Any]:
    body: dict[str, Any] = {
        "power_kw": setpoint.power_kw,
        "schedule": schedule_json(setpoint.schedule),
        "valid_until": format_time(setpoint.valid_until),
        "fallback_kw": setpoint.expiry_kw,
        "shortfall_kwh": setpoint.shortfall_kwh,
        "session_id": setpoint.session_id,
        "plan_id": setpoint.plan_id,
    }
    if setpoint.sequence is not None:
        body["sequence"] = setpoint.sequence
    if per_kw := setpoint.amperes_per_kw:
        for part in (body, *body["schedule"]):
            part["current_a"] = _amperes(part["power_kw"] * per_kw)
        body["fallback_a"] = _amperes(setpoint.expiry_kw * per_kw)
    return body


def _amperes(current_a: float) -> float:
    """Rounded towards zero to a hundredth, but forgiving floating-point noise."""
    return math.trunc(current_a * 100 + math.copysign(1e-6, current_a)) / 100

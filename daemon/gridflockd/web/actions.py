"""All that changes anything: operators' wishes and links, and the driver's side of a link.

An operator proves who they are by the token, which the guard has checked. A driver proves it by the
link's secret, which names one device, and sees only the session that is on it now.
"""

import hashlib
import logging
import time
from collections import Counter
from typing import Any

import orjson
import segno
from fastapi import APIRouter, HTTPException, Request, Response

from gridflockd.control.base.inputs import Rejected
from gridflockd.control.base.names import name_fault
from gridflockd.control.base.times import format_time, parse_time
from gridflockd.protocol import payloads
from gridflockd.web.answers import MAX_TEXT, json_answer
from gridflockd.web.backend import Backend

log = logging.getLogger(__name__)

MAX_BODY_BYTES = 4096
DRIVER_WISHES_PER_MINUTE = 20

_SHOWN_TO_DRIVERS = ("state", "departure", "energy_kwh", "delivered_kwh", "shortfall_kwh")
_SOURCES = {"departure": "departure_from", "energy_kwh": "energy_from"}


def operator_routes(backend: Backend) -> APIRouter:
    router = APIRouter()

    @router.patch("/api/v1/devices/{device}")
    async def change(device: str, request: Request) -> Response:
        wish = await _read_wish(request)
        session_of(backend, device)
        await _grant(backend, device, wish, "operator", request)
        return json_answer(session_of(backend, device))

    @router.post("/api/v1/devices/{device}/link")
    async def link(device: str, request: Request) -> Response:
        secret = await backend.reception.link(_checked(device))
        _log("link given out", device, "operator", request)
        url = f"{str(backend.config.public_url or request.base_url).rstrip('/')}/drive#{secret}"
        rows = ["".join(map(str, row)) for row in segno.make_qr(url, error="m").matrix]
        return json_answer({"id": device, "url": url, "qr": rows})

    @router.delete("/api/v1/devices/{device}/link")
    async def revoke(device: str, request: Request) -> Response:
        if not await backend.reception.revoke(_checked(device)):
            raise HTTPException(404, f"the device {device!r} has no link")
        _log("link revoked", device, "operator", request)
        return json_answer({"id": device, "url": None, "qr": None})

    return router


def driver_routes(backend: Backend) -> APIRouter:
    router = APIRouter()
    wishes: Counter[tuple[int, str]] = Counter()

    async def linked(request: Request) -> str:
        secret = request.headers.get("authorization", "").removeprefix("Bearer ")[:MAX_TEXT]
        if not secret or (device := await backend.reception.device_of(secret)) is None:
            raise HTTPException(403, "this link is not valid, or has been replaced")
        return device

    def count_wish(device: str) -> None:
        minute = int(time.monotonic() / 60)
        if wishes and next(iter(wishes))[0] != minute:
            wishes.clear()
        wishes[minute, device] += 1
        if wishes[minute, device] > DRIVER_WISHES_PER_MINUTE:
            raise HTTPException(429, "too many changes; wait a minute")

    @router.get("/api/v1/driver")
    async def look(request: Request) -> Response:
        return json_answer(await _for_driver(backend, await linked(request)))

    @router.patch("/api/v1/driver")
    async def ask(request: Request) -> Response:
        device = await linked(request)
        count_wish(device)
        wish = await _read_wish(request)
        session = (await _for_driver(backend, device))["session"]
        if session is None or wish.get("session_id") not in (None, session["session_id"]):
            raise HTTPException(409, "that car is no longer plugged in")
        if not session["allowed"]:
            raise HTTPException(403, "the card that started this charge was not accepted")
        for field, source in _SOURCES.items():
            if wish.get(field) is not None and session[source] == "car":
                raise HTTPException(409, f"{field}: the car has set this itself; change it there")
        wish["session_id"] = session_of(backend, device)["session_id"]
        await _grant(backend, device, wish, "driver", request)
        return json_answer(await _for_driver(backend, device))

    return router


def _view(backend: Backend, device: str) -> dict[str, Any] | None:
    view = backend.controller.views.device(device, backend.now())
    return view and view | {"wishes": backend.controller.wishes(device)}


def session_of(backend: Backend, device: str) -> dict[str, Any]:
    if (view := _view(backend, device)) is not None:
        return view
    if backend.status()["state"] == "standby":
        raise HTTPException(404, "this daemon is on standby and holds no devices")
    raise HTTPException(404, f"no device {device[:MAX_TEXT]!r} is registered")


def _checked(device: str) -> str:
    if fault := name_fault(device):
        raise HTTPException(422, f"id: {fault}")
    return device


async def _read_wish(request: Request) -> dict[str, Any]:
    body = b""
    async for chunk in request.stream():
        if len(body := body + chunk) > MAX_BODY_BYTES:
            raise HTTPException(413, f"the body is longer than {MAX_BODY_BYTES} bytes")
    try:
        wish: dict[str, Any] = payloads.decode(body, MAX_BODY_BYTES)
        payloads.read_wish(wish)
    except Rejected as refusal:
        raise HTTPException(422, str(refusal)) from None
    return wish


async def _grant(
    backend: Backend, device: str, wish: dict[str, Any], by: str, request: Request
) -> None:
    if reason := await backend.reception.wish(device, orjson.dumps(wish)):
        raise HTTPException(422, reason)
    _log("session changed", device, by, request, wish=wish)


def _log(event: str, device: str, by: str, request: Request, **facts: object) -> None:
    address = request.client.host if request.client else None
    log.info(event, extra={"device": device, "by": by, "from": address, **facts})


async def _for_driver(backend: Backend, device: str) -> dict[str, Any]:
    transaction, now = await _transaction_on(backend, device), backend.now()
    view = _view(backend, device)
    if view is None and backend.status()["state"] == "standby":
        raise HTTPException(503, "this daemon is on standby")
    session = view and {name: view[name] for name in _SHOWN_TO_DRIVERS} | {
        "session_id": hashlib.blake2s(view["session_id"].encode(), digest_size=6).hexdigest(),
        "allowed": transaction.get("allowed", True),
        "soc_percent": transaction.get("soc_percent"),
        "charge_now": "charge_now" in view["wishes"],
        "power_kw": view["power_kw"],
        "starts_at": next((each["start"] for each in view["schedule"]), None),
        "ready_at": _ready_at(view, backend.config.planning.efficiency, now),
        **{
            source: "driver" if field in view["wishes"] else transaction.get(source, "device")
            for field, source in _SOURCES.items()
        },
    }
    return {"id": device, "now": format_time(now), "session": session}


async def _transaction_on(backend: Backend, device: str) -> dict[str, Any]:
    """What the device's OCPP station knows of it, if it has one."""
    station = device.rpartition(":")[0]
    if station not in backend.config.planning.stations:
        return {}
    connectors = (await backend.reception.health([station])).get(station, {}).get("connectors", [])
    return next((each["transaction"] or {} for each in connectors if each["id"] == device), {})


def _ready_at(view: dict[str, Any], efficiency: float, now: float) -> str | None:
    """When the schedule has brought what is asked for, unless it never does."""
    if view["shortfall_kwh"] or not view["schedule"]:
        return None
    lacking_kwh = (view["energy_kwh"] - view["delivered_kwh"]) / efficiency
    for interval in view["schedule"]:
        start, end = max(parse_time(interval["start"]), now), parse_time(interval["end"])
        kwh = interval["power_kw"] * (end - start) / 3600
        if 0 < lacking_kwh <= kwh:
            return format_time(round(start + (end - start) * lacking_kwh / kwh))
        lacking_kwh -= kwh
    return str(view["schedule"][-1]["end"]) if lacking_kwh > 0 else None

"""The OCPP stations and their health."""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Response

from gridflockd.control.base.times import format_time
from gridflockd.web.answers import MAX_OFFSET, MAX_PAGE, MAX_TEXT, json_answer
from gridflockd.web.backend import Backend

LISTED_TRANSACTIONS = 100

_WORST_FIRST = ("troubled", "offline", "unseen", "ok")
_UNSEEN: dict[str, Any] = dict.fromkeys(
    ("version", "vendor", "model", "firmware", "last_heard")
) | {
    "problems": [],
    "connectors": [],
}


def station_routes(backend: Backend) -> APIRouter:
    router, configured = APIRouter(), backend.config.planning.stations

    async def states() -> dict[str, str]:
        known = await backend.reception.conditions() if configured else {}
        return {name: _state(known.get(name)) for name in configured}

    async def described(names: list[str], state_of: dict[str, str]) -> list[dict[str, Any]]:
        health = await backend.reception.health(names) if names else {}
        return [
            {"id": name, "site": configured[name].site, "state": state_of[name]}
            | {key: health.get(name, _UNSEEN)[key] for key in _UNSEEN}
            for name in names
        ]

    @router.get("/api/v1/stations")
    async def stations(
        search: Annotated[str, Query(max_length=MAX_TEXT)] = "",
        offset: Annotated[int, Query(ge=0, le=MAX_OFFSET)] = 0,
        limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = 50,
    ) -> Response:
        state_of, wanted = await states(), search.casefold()
        names = [
            name
            for name, station in configured.items()
            if wanted in name.casefold() or wanted in (station.site or "").casefold()
        ]
        names.sort(key=lambda name: (_WORST_FIRST.index(state_of[name]), name))
        counts = {state: list(state_of.values()).count(state) for state in _WORST_FIRST}
        page = await described(names[offset : offset + limit], state_of)
        heading = {"total": len(names), "offset": offset, "limit": limit, "counts": counts}
        return json_answer(heading | {"stations": page})

    @router.get("/api/v1/stations/{name}")
    async def station(name: str) -> Response:
        if name not in configured:
            raise HTTPException(404, f"no station {name[:MAX_TEXT]!r} is configured")
        (view,) = await described([name], await states())
        rows = await backend.reception.transactions(name, LISTED_TRANSACTIONS)
        return json_answer(view | {"transactions": [_transaction(row) for row in rows]})

    return router


def _state(condition: tuple[bool, bool] | None) -> str:
    if condition is None:
        return "unseen"
    online, troubled = condition
    return "offline" if not online else "troubled" if troubled else "ok"


def _transaction(row: dict[str, Any]) -> dict[str, Any]:
    """Without its tag, which would let a reader charge on the driver's account."""
    ended = row["ended_at"] is not None
    return {
        "id": row["id"],
        "connector": row["connector"],
        "start": format_time(row["started_at"]),
        "end": format_time(row["ended_at"]) if ended else None,
        "energy_kwh": round(row["energy_kwh"], 3) if ended else None,
    }

"""The routes of an aggregator: what the fleet can take, and how far it can leave its plan."""

import re
from typing import Annotated

from fastapi import APIRouter, HTTPException, Query, Response

from gridflockd.control.base.times import parse_time
from gridflockd.control.views.market import WindowError
from gridflockd.web.answers import MAX_TEXT, json_answer
from gridflockd.web.backend import Backend

_Time = Annotated[str, Query(max_length=MAX_TEXT)]
_LOST_PLUS = re.compile(r"(:\d\d(?:\.\d+)?) (?=\d\d(?::?\d\d)?$)")
"""A URL turns the plus of an offset into a space, unless its sender has encoded it."""


def market_routes(backend: Backend) -> APIRouter:
    router = APIRouter()

    @router.get("/api/v1/constraints")
    async def constraints() -> Response:
        return json_answer(await backend.queries.constraints())

    @router.get("/api/v1/flexibility")
    async def flexibility(start: _Time = "", end: _Time = "") -> Response:
        times = _time("start", start), _time("end", end)
        try:
            return json_answer(await backend.queries.flexibility(*times))
        except WindowError as error:
            raise HTTPException(422, str(error)) from None

    return router


def _time(name: str, text: str) -> float | None:
    try:
        return parse_time(_LOST_PLUS.sub(r"\1+", text)) if text else None
    except ValueError as error:
        raise HTTPException(422, f"{name}: {error}") from None

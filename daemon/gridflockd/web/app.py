"""The routes."""

from pathlib import Path
from typing import Annotated

import orjson
from fastapi import APIRouter, FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from gridflockd.control.base.times import format_time
from gridflockd.web import metrics
from gridflockd.web.backend import Backend
from gridflockd.web.guard import Guard

MAX_PAGE = 1000
MAX_OFFSET = 100_000_000
MAX_TEXT = 256

_STATIC = Path(__file__).with_name("static")
_MEDIA_TYPES = {
    ".css": "text/css",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def create_app(backend: Backend, token: str | None) -> FastAPI:
    """With a token, only the probes and the dashboard's own files are served without it."""
    # FastAPI's documentation pages load their scripts from a CDN.
    app = FastAPI(openapi_url=None, docs_url=None, redoc_url=None)
    public = [_probes(backend), _dashboard()]
    for router in [*public, _api(backend)]:
        app.include_router(router)
    public_paths = {getattr(route, "path", "") for router in public for route in router.routes}
    app.add_middleware(Guard, token=token, public_paths=public_paths)

    @app.exception_handler(RequestValidationError)
    async def name_the_parameter(_: Request, error: RequestValidationError) -> Response:
        faults = (f"{fault['loc'][-1]}: {fault['msg']}" for fault in error.errors())
        return _json({"detail": "; ".join(faults)}, 422)

    return app


def _json(content: object, status: int = 200) -> Response:
    body = orjson.dumps(content, option=orjson.OPT_SERIALIZE_NUMPY)
    return Response(body, status, media_type="application/json")


def _api(backend: Backend) -> APIRouter:
    router = APIRouter()

    @router.get("/api/v1/status")
    async def status() -> Response:
        now = format_time(backend.now())
        return _json({**backend.status(), "now": now, "prefix": backend.config.prefix})

    @router.get("/api/v1/plan")
    async def plan() -> Response:
        return _json(backend.controller.views.plan(backend.now()))

    @router.get("/api/v1/sites")
    async def sites() -> Response:
        return _json({"sites": backend.controller.views.sites(backend.now())})

    @router.get("/api/v1/devices")
    async def devices(
        search: Annotated[str, Query(max_length=MAX_TEXT)] = "",
        site: Annotated[str | None, Query(max_length=MAX_TEXT)] = None,
        offset: Annotated[int, Query(ge=0, le=MAX_OFFSET)] = 0,
        limit: Annotated[int, Query(ge=1, le=MAX_PAGE)] = 50,
    ) -> Response:
        controller = backend.controller
        if site and site not in controller.settings.sites:
            raise HTTPException(404, f"no site is named {site!r}")
        total, rows = controller.views.devices(backend.now(), search, site or None, offset, limit)
        return _json({"total": total, "offset": offset, "limit": limit, "devices": rows})

    @router.get("/api/v1/devices/{device_id}")
    async def device(device_id: str) -> Response:
        view = backend.controller.views.device(device_id, backend.now())
        if view is not None:
            return _json(view)
        if backend.status()["state"] == "standby":
            raise HTTPException(404, "this daemon is on standby and holds no devices")
        raise HTTPException(404, f"no device {device_id[:MAX_TEXT]!r} is registered")

    @router.get("/metrics")
    async def scrape() -> Response:
        return Response(metrics.render(backend), media_type=CONTENT_TYPE_PLAIN_0_0_4)

    return router


def _probes(backend: Backend) -> APIRouter:
    router = APIRouter()

    def verdict(good: bool, word: str) -> Response:
        return PlainTextResponse(f"{word}\n" if good else f"not {word}\n", 200 if good else 503)

    @router.api_route("/healthz", methods=["GET", "HEAD"])
    async def healthz() -> Response:
        return verdict(backend.alive(), "alive")

    @router.api_route("/readyz", methods=["GET", "HEAD"])
    async def readyz() -> Response:
        return verdict(backend.ready(), "ready")

    return router


def _dashboard() -> APIRouter:
    """One route per file, read once: no path from a request ever reaches the file system."""
    router = APIRouter()

    def serve(route: str, file: Path) -> None:
        content = file.read_bytes()

        @router.api_route(route, methods=["GET", "HEAD"])
        async def send() -> Response:
            return Response(content, media_type=_MEDIA_TYPES[file.suffix])

    for file in sorted(_STATIC.iterdir()):
        if file.suffix in _MEDIA_TYPES:
            serve("/" if file.name == "index.html" else f"/static/{file.name}", file)
    return router

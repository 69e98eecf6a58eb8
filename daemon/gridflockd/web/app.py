"""The routes."""

from pathlib import Path
from typing import Annotated

from fastapi import APIRouter, FastAPI, HTTPException, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4

from gridflockd.control.base.times import format_time
from gridflockd.web import metrics
from gridflockd.web.actions import driver_routes, operator_routes, session_of
from gridflockd.web.answers import MAX_OFFSET, MAX_PAGE, MAX_TEXT, json_answer
from gridflockd.web.backend import Backend, UnavailableError
from gridflockd.web.guard import Guard
from gridflockd.web.market import market_routes
from gridflockd.web.stations import station_routes

_STATIC = Path(__file__).with_name("static")
_PAGES = {"index.html": "/", "drive.html": "/drive"}
_MEDIA_TYPES = {
    ".css": "text/css",
    ".html": "text/html",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def create_app(backend: Backend, token: str | None) -> FastAPI:
    """With a token, only the probes, the pages' own files and drivers are served without it."""
    # FastAPI's documentation pages load their scripts from a CDN.
    app = FastAPI(openapi_url=None, docs_url=None, redoc_url=None)
    public = [_probes(backend), _dashboard(), driver_routes(backend)]
    private = [_api, market_routes, station_routes, operator_routes]
    for router in [*public, *(routes(backend) for routes in private)]:
        app.include_router(router)
    public_paths = {getattr(route, "path", "") for router in public for route in router.routes}
    app.add_middleware(Guard, token=token, public_paths=public_paths)

    @app.exception_handler(RequestValidationError)
    async def name_the_parameter(_: Request, error: RequestValidationError) -> Response:
        faults = (f"{fault['loc'][-1]}: {fault['msg']}" for fault in error.errors())
        return json_answer({"detail": "; ".join(faults)}, 422)

    @app.exception_handler(UnavailableError)
    async def say_why(_: Request, error: UnavailableError) -> Response:
        return json_answer({"detail": str(error)}, 503)

    return app


def _api(backend: Backend) -> APIRouter:
    router = APIRouter()

    @router.get("/api/v1/status")
    async def status() -> Response:
        now = format_time(backend.now())
        return json_answer({**backend.status(), "now": now, "prefix": backend.config.prefix})

    @router.get("/api/v1/plan")
    async def plan() -> Response:
        return json_answer(backend.controller.views.plan(backend.now()))

    @router.get("/api/v1/sites")
    async def sites() -> Response:
        return json_answer({"sites": backend.controller.views.sites(backend.now())})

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
        return json_answer({"total": total, "offset": offset, "limit": limit, "devices": rows})

    @router.get("/api/v1/devices/{device_id}")
    async def device(device_id: str) -> Response:
        return json_answer(session_of(backend, device_id))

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
            serve(_PAGES.get(file.name, f"/static/{file.name}"), file)
    return router

"""Who may ask, how much they may ask, and what a browser may do with the answer."""

import hmac
import ipaddress
from collections.abc import Set

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

MAX_URL_BYTES = 8192

_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": _POLICY,
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}


class Guard:
    """Closed by default: a path that is not listed as public needs the token."""

    def __init__(self, app: ASGIApp, token: str | None, public_paths: Set[str]) -> None:
        self._app = app
        self._token = token.encode() if token else None
        self._public_paths = public_paths

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        refusal = self._refusal(scope) if scope["type"] == "http" else None
        await (refusal or self._app)(scope, receive, send_with_headers)

    def _refusal(self, scope: Scope) -> Response | None:
        if len(scope["path"]) + len(scope["query_string"]) > MAX_URL_BYTES:
            return JSONResponse({"detail": f"the URL is longer than {MAX_URL_BYTES} bytes"}, 414)
        if scope["path"] in self._public_paths:
            return None
        headers = Headers(scope=scope)
        if self._token is None:
            if scope["method"] not in ("GET", "HEAD"):
                detail = "a change needs the token, and the daemon has none; set http_token_file"
                return JSONResponse({"detail": detail}, 403)
            if _is_direct(headers.get("host", "localhost")):
                return None
            detail = "without http_token the daemon answers only as localhost or an IP address"
            return JSONResponse({"detail": detail}, 403)
        scheme, _, offered = headers.get("authorization", "").partition(" ")
        offered_bytes = offered.strip().encode("latin-1")
        if scheme.lower() == "bearer" and hmac.compare_digest(offered_bytes, self._token):
            return None
        detail = "the token is wrong" if scheme else "send the header Authorization: Bearer TOKEN"
        return JSONResponse({"detail": detail}, 401, {"WWW-Authenticate": "Bearer"})


def _is_direct(host: str) -> bool:
    """Any web page can point a name of its own at 127.0.0.1 and then read what is served there."""
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return name.lower() == "localhost"
    return True

"""How commands reach a running daemon."""

import os
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote, urlsplit

import typer

from gridflockd.address import Address
from gridflockd.cli._exit import fail
from gridflockd.control.base.names import name_fault

NO_ANSWER = 1
TIMEOUT_S = 10
QUERY_TIMEOUT_S = 70

Url = Annotated[
    str | None,
    typer.Option(
        metavar="http://HOST:PORT",
        help="The daemon's address. Default: GRIDFLOCK_URL, GRIDFLOCK_HTTP, then 127.0.0.1:8080.",
    ),
]
DeviceId = Annotated[str, typer.Argument(metavar="ID", help="The id in the device's topics.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON instead of tables.")]


def fetch(
    url: str | None,
    path: str,
    key: str,
    method: str = "GET",
    body: object = None,
    timeout_s: int = TIMEOUT_S,
) -> dict[str, Any]:
    """The JSON object at /api/v1/`path`, which must hold `key`; or one message and an exit."""
    import httpx

    base, is_local = _locate(url)
    token = _token()
    headers = {b"Authorization": b"Bearer " + token} if token else {}
    try:
        answer = httpx.request(
            method,
            f"{base}/api/v1/{path}",
            json=body,
            headers=headers,
            timeout=timeout_s,
            trust_env=not is_local,
        )
    except (httpx.InvalidURL, UnicodeError) as error:
        fail(f"cannot ask {base}: {error}")
    except httpx.TimeoutException:
        fail(f"{base} did not answer within {timeout_s} s", NO_ANSWER)
    except httpx.HTTPError as error:
        remedy = "Start the daemon with `gridflock run`, or give its address with --url."
        fail(f"no daemon answers at {base} ({error}). {remedy}", NO_ANSWER)
    if answer.status_code == 401:
        problem = "refused the token" if token else "needs a token"
        fail(f"{base} {problem}; set GRIDFLOCK_HTTP_TOKEN or GRIDFLOCK_HTTP_TOKEN_FILE", NO_ANSWER)
    try:
        body = answer.json()
    except ValueError:
        body = None
    if isinstance(body, dict):
        if answer.is_success and key in body:
            return body
        if answer.is_error and body.get("detail", "Not Found") != "Not Found":
            fail(body["detail"], NO_ANSWER)
    fail(f"{base} does not answer as Gridflock (HTTP {answer.status_code}); check --url", NO_ANSWER)


def device_path(device: str) -> str:
    if fault := name_fault(device):
        fail(f"a device's id {fault}")
    return f"devices/{quote(device, safe='')}"


def _locate(url: str | None) -> tuple[str, bool]:
    """The base URL, and whether it is this machine, which is never reached through a proxy."""
    given = url or os.environ.get("GRIDFLOCK_URL") or os.environ.get("GRIDFLOCK_HTTP")
    text = (given or "127.0.0.1:8080").strip()
    try:
        parts = urlsplit(text if "://" in text else f"http://{text}")
        if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
            raise ValueError
    except ValueError:
        fail(f"the daemon's address must be http://HOST:PORT, not {text!r}")
    # A daemon that listens on every interface is reached on loopback.
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(parts.hostname, parts.hostname)
    address = Address(host, parts.port or (443 if parts.scheme == "https" else 80))
    return f"{parts.scheme}://{address}{parts.path.rstrip('/')}", address.is_loopback


def _token() -> bytes:
    token = os.environ.get("GRIDFLOCK_HTTP_TOKEN", "").strip()
    if not token and (file := os.environ.get("GRIDFLOCK_HTTP_TOKEN_FILE")):
        from gridflockd.config import Config, ConfigError

        try:
            token = Config(http_token_file=Path(file)).secret("http_token") or ""
        except ConfigError as error:
            fail(error)
    if not token.isprintable():
        fail("the HTTP token must be one line of text")
    return token.encode()

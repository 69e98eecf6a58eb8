"""The stations' WebSockets."""

import asyncio
import logging
import socket
import time
from collections.abc import Sequence
from http import HTTPStatus
from typing import Protocol

from websockets.asyncio.server import ServerConnection, serve
from websockets.exceptions import NegotiationError
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from gridflockd.address import listen
from gridflockd.ocpp import sockets
from gridflockd.ocpp.admission import Admission, Caller, Refusal
from gridflockd.ocpp.station.context import DIALECTS
from gridflockd.ocpp.wire.frames import MAX_FRAME_BYTES

log = logging.getLogger(__name__)

PING_S = 60.0
SILENT_S = 150.0
HANDSHAKE_S = 30.0
_BACKLOG = 4096


class Host(Protocol):
    """What the server needs of the process."""

    def ready(self) -> bool: ...

    async def claim(self, station: str) -> None: ...

    def connected(self, station: str, version: str) -> None: ...

    def received(self, station: str, data: str | bytes) -> None: ...

    def disconnected(self, station: str) -> None: ...


class _Connection(ServerConnection):
    """Any traffic counts as life, since some stations never answer a ping."""

    station = ""
    heard_at = 0.0

    def data_received(self, data: bytes) -> None:
        self.heard_at = time.monotonic()
        super().data_received(data)


class Server:
    def __init__(self, admission: Admission, host: Host) -> None:
        self._admission = admission
        self._host = host
        self._connections: dict[str, _Connection] = {}
        self.listening = asyncio.Event()

    def __contains__(self, station: str) -> bool:
        return station in self._connections

    def send(self, station: str, text: str) -> None:
        if connection := self._connections.get(station):
            sockets.send(connection, text)

    def hang_up(self, station: str) -> None:
        if connection := self._connections.pop(station, None):
            connection.transport.abort()

    async def run(self, listener: socket.socket) -> None:
        listen(listener)
        server = await serve(
            self._serve,
            sock=listener,
            backlog=_BACKLOG,
            ssl=self._admission.tls,
            create_connection=_Connection,
            process_request=self._check,
            select_subprotocol=_choose_version,
            compression=None,
            server_header=None,
            open_timeout=HANDSHAKE_S,
            ping_interval=PING_S,
            ping_timeout=None,
            close_timeout=1,
            max_size=MAX_FRAME_BYTES,
            max_queue=sockets.MAX_UNREAD_FRAMES,
            logger=sockets.QUIET,
        )
        self.listening.set()
        try:
            while True:
                await asyncio.sleep(SILENT_S / 10)
                for connection in self._connections.values():
                    if time.monotonic() - connection.heard_at > SILENT_S:
                        connection.transport.abort()
        finally:
            for each in server.connections:
                each.transport.abort()
            server.close()

    def _check(self, connection: ServerConnection, request: Request) -> Response | None:
        assert isinstance(connection, _Connection)
        if request.path in ("/healthz", "/readyz"):
            good = request.path == "/healthz" or self._host.ready()
            status = HTTPStatus.OK if good else HTTPStatus.SERVICE_UNAVAILABLE
            return connection.respond(status, f"{status.phrase}\n")
        names = ("Authorization", "Origin")
        authorization, origin = (next(iter(request.headers.get_all(n)), None) for n in names)
        address = str((connection.remote_address or [""])[0])
        caller = Caller(request.path, authorization, origin, _common_name(connection), address)
        verdict = self._admission.admit(caller)
        if not isinstance(verdict, Refusal):
            connection.station = verdict
            return None
        response = connection.respond(verdict.status, f"{verdict.reason}\n")
        if verdict.status is HTTPStatus.UNAUTHORIZED:
            response.headers["WWW-Authenticate"] = 'Basic realm="OCPP"'
        return response

    async def _serve(self, connection: ServerConnection) -> None:
        """A station's new connection replaces its old one, which is often dead and still open."""
        assert isinstance(connection, _Connection)
        station, host = connection.station, self._host
        try:
            async with asyncio.timeout(HANDSHAKE_S):
                await host.claim(station)
        except TimeoutError:
            return
        self.hang_up(station)
        self._connections[station] = connection
        host.connected(station, (connection.subprotocol or "ocpp1.6").removeprefix("ocpp"))

        def on_frame(data: str | bytes) -> None:
            if self._connections.get(station) is connection:
                host.received(station, data)

        try:
            await sockets.read(connection, on_frame)
        finally:
            if self._connections.get(station) is connection:
                del self._connections[station]
                host.disconnected(station)


def _choose_version(_: ServerConnection, offered: Sequence[Subprotocol]) -> Subprotocol | None:
    """The station's first choice. One that names none speaks 1.6."""
    known = [each for each in offered if each.startswith("ocpp") and each[4:] in DIALECTS]
    if offered and not known:
        raise NegotiationError("Gridflock speaks ocpp1.6 and ocpp2.0.1")
    return known[0] if known else None


def _common_name(connection: ServerConnection) -> str | None:
    if not (certificate := connection.transport.get_extra_info("peercert")):
        return None
    subject = dict(pair for part in certificate["subject"] for pair in part)
    return str(subject.get("commonName", ""))

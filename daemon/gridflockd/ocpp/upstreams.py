"""The WebSockets to the upstream back end: one for each station, under the station's own id."""

import asyncio
import base64
import random
import ssl
import time
from collections.abc import Callable, Mapping
from functools import cache
from urllib.parse import quote

from websockets.asyncio.client import ClientConnection, connect
from websockets.exceptions import InvalidStatus, WebSocketException
from websockets.typing import Subprotocol

from gridflockd.config import Config, read_secret
from gridflockd.ocpp import sockets
from gridflockd.ocpp.central import CentralSystem
from gridflockd.ocpp.wire.frames import MAX_FRAME_BYTES

FIRST_PAUSE_S = 1.0
LONGEST_PAUSE_S = 60.0


def upstream_urls(config: Config) -> dict[str, str]:
    return {
        name: f"{base}/{quote(name, safe='')}"
        for name, station in config.planning.stations.items()
        if (base := station.upstream or config.ocpp_upstream)
    }


class Upstreams:
    """Upstream gets a station's own password, unless another is set. `wake` follows each event."""

    def __init__(
        self,
        config: Config,
        passwords: Mapping[str, str],
        central: CentralSystem,
        now: Callable[[], float],
        wake: Callable[[], None],
    ) -> None:
        self._urls = upstream_urls(config)
        self.passwords = dict(passwords) | {
            name: read_secret(path, f"stations.{name}.upstream_password_file")
            for name, station in config.planning.stations.items()
            if (path := station.upstream_password_file)
        }
        self._central = central
        self._now = now
        self._wake = wake
        self._tasks: dict[str, asyncio.Task[None]] = {}
        self._connections: dict[str, ClientConnection] = {}

    def send(self, station: str, text: str) -> None:
        if connection := self._connections.get(station):
            sockets.send(connection, text)

    def dial(self, station: str, version: str | None) -> None:
        """Hang up and, given a version, stay connected in it."""
        self._connections.pop(station, None)
        if task := self._tasks.pop(station, None):
            task.cancel()
        if version:
            self._tasks[station] = asyncio.create_task(self._stay_connected(station, version))

    async def close(self) -> None:
        tasks = list(self._tasks.values())
        for station in list(self._tasks):
            self.dial(station, None)
        await asyncio.gather(*tasks, return_exceptions=True)

    async def _stay_connected(self, station: str, version: str) -> None:
        pause_s = FIRST_PAUSE_S
        while True:
            began = time.monotonic()
            try:
                await self._converse(station, version)
                cause = "has closed the connection"
            except InvalidStatus as error:
                cause = f"refuses the connection with HTTP {error.response.status_code}"
            except (OSError, EOFError, WebSocketException) as error:
                cause = (
                    f"cannot be reached ({getattr(error, 'strerror', 0) or type(error).__name__})"
                )
            self._connections.pop(station, None)
            self._central.upstream_lost(station, cause, self._now())
            self._wake()
            if time.monotonic() - began > LONGEST_PAUSE_S:
                pause_s = FIRST_PAUSE_S
            await asyncio.sleep(pause_s * random.uniform(0.5, 1))
            pause_s = min(2 * pause_s, LONGEST_PAUSE_S)

    async def _converse(self, station: str, version: str) -> None:
        url, headers = self._urls[station], {}
        if password := self.passwords.get(station):
            login = base64.b64encode(f"{station}:{password}".encode()).decode()
            headers["Authorization"] = f"Basic {login}"

        def on_frame(data: str | bytes) -> None:
            self._central.upstream_receive(station, data, self._now())
            self._wake()

        async with connect(
            url,
            subprotocols=[Subprotocol(f"ocpp{version}")],
            additional_headers=headers,
            ssl=_system_trust() if url.startswith("wss") else None,
            proxy=None,
            compression=None,
            ping_interval=60,
            ping_timeout=60,
            close_timeout=1,
            max_size=MAX_FRAME_BYTES,
            max_queue=sockets.MAX_UNREAD_FRAMES,
            logger=sockets.QUIET,
        ) as connection:
            self._connections[station] = connection
            self._central.upstream_connected(station, self._now())
            self._wake()
            await sockets.read(connection, on_frame)


@cache
def _system_trust() -> ssl.SSLContext:
    return ssl.create_default_context()

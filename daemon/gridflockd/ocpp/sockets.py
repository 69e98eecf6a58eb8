"""What WebSockets to stations and to upstream have in common: their limits."""

import asyncio
import logging
import time
from collections.abc import Callable

from websockets.asyncio.connection import Connection, broadcast
from websockets.exceptions import ConnectionClosed

FRAMES_PER_SECOND = 20.0
BURST_FRAMES = 200.0
BYTES_PER_FRAME = 8192
"""A longer frame counts as several."""
MAX_UNSENT_BYTES = 2**20
MAX_UNREAD_FRAMES = 4

# websockets would log every failed handshake of every port scanner, with a traceback.
QUIET = logging.Logger("websockets", logging.CRITICAL)


def send(connection: Connection, text: str) -> None:
    """Never waits. A peer that has stopped reading is cut off."""
    if connection.transport.get_write_buffer_size() > MAX_UNSENT_BYTES:
        connection.transport.abort()
    else:
        broadcast([connection], text)


async def read(connection: Connection, on_frame: Callable[[str | bytes], None]) -> None:
    """Until the connection closes. A peer that is too fast is slowed down, and loses nothing."""
    credit, since = BURST_FRAMES, time.monotonic()
    try:
        while True:
            data = await connection.recv(decode=False)
            on_frame(data)
            now = time.monotonic()
            credit = min(credit + (now - since) * FRAMES_PER_SECOND, BURST_FRAMES)
            credit, since = credit - 1 - len(data) // BYTES_PER_FRAME, now
            await asyncio.sleep(max(-credit / FRAMES_PER_SECOND, 0))
    except ConnectionClosed:
        pass

"""Waiting with a time limit."""

import asyncio
import contextlib
from collections.abc import Awaitable


async def wait(event: asyncio.Event, seconds: float) -> None:
    """Return when the event is set or the time is up."""
    with contextlib.suppress(TimeoutError):
        async with asyncio.timeout(seconds):
            await event.wait()


async def unless_failed(serving: "asyncio.Task[None]", work: Awaitable[object]) -> None:
    """Wait for `work`, but raise the error that ends `serving` if that comes first."""
    working = asyncio.ensure_future(work)
    try:
        await asyncio.wait([working, serving], return_when=asyncio.FIRST_COMPLETED)
        (working if working.done() else serving).result()
    finally:
        working.cancel()

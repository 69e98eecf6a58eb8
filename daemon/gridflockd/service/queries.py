"""Answers the questions that cost as much as a plan, without holding up plans or the event loop.

One is worked out at a time, in a thread, from a snapshot that is taken when its turn comes. So
however many ask, queries take one plan's memory and never share a thread with a plan.
"""

import asyncio
import logging
import math
import time
from collections.abc import Callable

from gridflockd.control.views.market import Answer, Market, Question, WindowError
from gridflockd.service.context import Context
from gridflockd.service.waiting import wait
from gridflockd.service.worker import in_thread
from gridflockd.web.backend import UnavailableError

log = logging.getLogger(__name__)

MOST_WAITING = 8
PATIENCE_S = 60.0
# Figures that nobody has asked for take one part in so many of the time.
REST_FACTOR = 20
# Without a new plan, the room to turn still moves with the clock.
TURNING_S = 10.0


class Queries:
    def __init__(self, context: Context, market: Market) -> None:
        self._context = context
        self._market = market
        self._turn = asyncio.Lock()
        self._waiting = 0
        self._kept: tuple[float, Answer] = -math.inf, {}
        """The constraints of a large fleet, and until when they are given out again."""
        self.wake = asyncio.Event()

    async def constraints(self) -> Answer:
        """Every open dashboard asks for these, so a large fleet answers from what it has kept."""

        def ask(now: float) -> Question:
            if self._is_kept():
                return self._kept[1].copy
            question = self._market.constraints(now)
            return lambda: self._keep(question)

        return self._kept[1] if self._is_kept() else await self._serve(ask)

    async def flexibility(self, start: float | None, end: float | None) -> Answer:
        """Raises WindowError for times that make no window."""
        return await self._serve(lambda now: self._market.flexibility(now, start, end))

    async def keep_turning_current(self, compiled: asyncio.Event) -> None:
        await compiled.wait()
        rested = -math.inf
        while True:
            edition, due = self._market.edition, time.monotonic() + TURNING_S
            # Rest that was not needed lately is saved up, so a small fleet has none after a plan.
            rested = max(rested, time.monotonic() - TURNING_S)
            rested += REST_FACTOR * await self.refresh_turning()
            await asyncio.sleep(rested - time.monotonic())
            while edition == self._market.edition and (left_s := due - time.monotonic()) > 0:
                self.wake.clear()
                await wait(self.wake, left_s)

    async def refresh_turning(self) -> float:
        """Work out `up_kw` and `down_kw` for the status. Returns the seconds that it took."""
        async with self._turn:
            began, now, answer = time.monotonic(), self._context.clock.now(), None
            try:
                answer = await in_thread("query", self._market.ask_turning(now))
            except Exception as error:
                log.warning("up_kw and down_kw are unknown", extra={"reason": repr(error)})
            self._market.note_turning(answer)
            return time.monotonic() - began

    def _is_kept(self) -> bool:
        return self._market.is_large and time.monotonic() < self._kept[0]

    def _keep(self, question: Question) -> Answer:
        began = time.monotonic()
        answer = question()
        self._kept = began + REST_FACTOR * (time.monotonic() - began), answer
        return answer

    async def _serve(self, ask: Callable[[float], Question]) -> Answer:
        if self._waiting >= MOST_WAITING:
            raise UnavailableError(f"{MOST_WAITING} queries are waiting already; ask again shortly")
        self._waiting += 1
        try:
            async with asyncio.timeout(PATIENCE_S):
                return await self._in_turn(ask)
        except TimeoutError:
            raise UnavailableError(f"the query took more than {PATIENCE_S:g} s") from None
        except WindowError:
            raise
        except Exception as error:
            log.exception("a query failed")
            raise UnavailableError(f"the solver failed ({repr(error)[:300]})") from None
        finally:
            self._waiting -= 1

    async def _in_turn(self, ask: Callable[[float], Question]) -> Answer:
        """A thread cannot be stopped, so it keeps the turn even when nobody waits for it."""
        await self._turn.acquire()
        try:
            working = in_thread("query", ask(self._context.clock.now()))
        except BaseException:
            self._turn.release()
            raise
        working.add_done_callback(lambda _: self._turn.release())
        return await asyncio.shield(working)

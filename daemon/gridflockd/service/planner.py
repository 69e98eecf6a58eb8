"""Re-plans when the controller asks, debounced and off the event loop."""

import asyncio
import logging
import time
from collections.abc import Callable
from typing import Any

from gridflockd.control.controller import Controller
from gridflockd.service.context import Context
from gridflockd.service.waiting import wait
from gridflockd.service.worker import in_thread

log = logging.getLogger(__name__)

# A step of the system clock moves the next due time, so no sleep is longer than this.
LONGEST_SLEEP_S = 0.5
# A thread cannot be killed. With this many still overrunning, plans go straight to the fallback.
MOST_OVERRUNNING = 2


class Planner:
    def __init__(
        self, context: Context, controller: Controller, on_change: Callable[[], None]
    ) -> None:
        self._context = context
        self._controller = controller
        self._on_change = on_change
        self._overrunning: set[asyncio.Future[Any]] = set()
        self.wake = asyncio.Event()

    async def run(self) -> None:
        controller, clock = self._controller, self._context.clock
        async with asyncio.TaskGroup() as solves:
            while True:
                self.wake.clear()
                controller.tick(clock.now())
                if controller.needs_plan:
                    await self._debounce()
                    if job := self._snapshot():
                        solves.create_task(self._solve(job))
                        continue
                now = clock.now()
                await wait(
                    self.wake, min(max(controller.next_due(now) - now, 0.01), LONGEST_SLEEP_S)
                )

    async def plan_now(self) -> None:
        """Plan until nothing more is wanted, for a caller that owns the clock."""
        while job := self._snapshot():
            await self._solve(job)

    async def _debounce(self) -> None:
        """Let more changes gather. The wait is fixed, so a steady stream cannot starve the plan."""
        deadline = time.monotonic() + self._context.config.debounce_seconds
        while not self._controller.plan_is_urgent and (left := deadline - time.monotonic()) > 0:
            self.wake.clear()
            await wait(self.wake, left)

    def _snapshot(self) -> Any:
        now = self._context.clock.now()
        self._controller.tick(now)
        return self._controller.snapshot(now) if self._controller.needs_plan else None

    async def _solve(self, job: Any) -> None:
        context = self._context
        try:
            outcome = await self._in_thread(job)
        except Exception as error:
            failure: str | None = str(error) or type(error).__name__
            self._controller.plan_failed(job, failure, context.clock.now())
        else:
            failure = outcome.error
            self._controller.adopt(outcome, context.clock.now())
            scope = "all" if job.full else "changed"
            context.metrics.solve_seconds.labels(scope).observe(outcome.seconds)
            log.debug("planned", extra={"scope": scope, "seconds": round(outcome.seconds, 4)})
        if failure:
            context.metrics.solve_failures.inc()
            log.error("the plan failed", extra={"reason": failure})
        self.wake.set()
        self._on_change()

    async def _in_thread(self, job: Any) -> Any:
        limit_s = self._context.config.solve_timeout_seconds
        solving = in_thread("solve", job.solve)
        if not (await asyncio.wait([solving], timeout=limit_s))[0]:
            self._overrunning.add(solving)
            solving.add_done_callback(self._overrunning.discard)
            raise TimeoutError(f"the solver took more than {limit_s:g} s")
        return solving.result()

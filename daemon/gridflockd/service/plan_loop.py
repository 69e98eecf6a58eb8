"""Re-plans when the controller asks, debounced and off the event loop."""

import asyncio
import logging
import time
from collections.abc import Callable
from functools import partial

from gridflockd.control.controller import Controller
from gridflockd.control.planning.job import Job, Outcome
from gridflockd.control.planning.rehearsal import rehearse_models
from gridflockd.control.planning.stopgap import STOPGAP
from gridflockd.service.context import Context
from gridflockd.service.waiting import wait
from gridflockd.service.worker import in_thread

log = logging.getLogger(__name__)

# A step of the system clock moves the next due time, so no sleep is longer than this.
LONGEST_SLEEP_S = 0.5
# A thread cannot be killed. With this many still overrunning, plans go straight to the fallback.
MOST_OVERRUNNING = 2
# Kernels that are cached load within this, and are worth the wait.
LOADING_S = 2.5


class PlanLoop:
    def __init__(
        self, context: Context, controller: Controller, on_change: Callable[[], None]
    ) -> None:
        self._context = context
        self._controller = controller
        self._on_change = on_change
        self._overrunning: set[asyncio.Future[Outcome]] = set()
        self._method: str | None = None
        self._compiling: asyncio.Future[None] | None = None
        self.wake = asyncio.Event()

    async def run(self, compiled: asyncio.Event) -> None:
        controller, clock = self._controller, self._context.clock
        await wait(compiled, LOADING_S)
        async with asyncio.TaskGroup() as solves:
            if not compiled.is_set():
                self._method = STOPGAP
                solves.create_task(self._end_stopgap(compiled))
            while True:
                self.wake.clear()
                controller.tick(clock.now())
                if controller.needs_plan:
                    await self._debounce()
                    await self._prepare_for_batteries(LOADING_S)
                    if work := self._snapshot():
                        solves.create_task(self._solve(*work))
                        continue
                now = clock.now()
                await wait(
                    self.wake, min(max(controller.next_due(now) - now, 0.01), LONGEST_SLEEP_S)
                )

    async def plan_now(self) -> None:
        """Plan until nothing more is wanted, for a caller that owns the clock."""
        await self._prepare_for_batteries(None)
        while work := self._snapshot():
            await self._solve(*work)

    async def _end_stopgap(self, compiled: asyncio.Event) -> None:
        await compiled.wait()
        self._method = None
        self._controller.plan_everyone()
        self.wake.set()

    async def _prepare_for_batteries(self, patience_s: float | None) -> None:
        """Their kernels are compiled when the first comes, outside any plan's time limit."""
        if self._compiling is None and self._controller.has_batteries:
            self._controller.set_storage_ready(False)
            self._compiling = in_thread("compile", rehearse_models)
            self._compiling.add_done_callback(self._batteries_compiled)
            await asyncio.wait([self._compiling], timeout=patience_s)

    def _batteries_compiled(self, compiling: asyncio.Future[None]) -> None:
        if not compiling.cancelled() and (error := compiling.exception()):
            log.error("the solver for batteries failed to compile", extra={"reason": str(error)})
        self._controller.set_storage_ready(True)
        self.wake.set()

    async def _debounce(self) -> None:
        """Let more changes gather. The wait is fixed, so a steady stream cannot starve the plan."""
        deadline = time.monotonic() + self._context.config.debounce_seconds
        while not self._controller.plan_is_urgent and (left := deadline - time.monotonic()) > 0:
            self.wake.clear()
            await wait(self.wake, left)

    def _snapshot(self) -> tuple[Job, float] | None:
        """The next job, and when work on it began."""
        began = time.perf_counter()
        job = self._controller.snapshot(self._context.clock.now())
        return (job, began) if job else None

    async def _solve(self, job: Job, began: float) -> None:
        context = self._context
        try:
            outcome = await self._in_thread(job)
        except Exception as error:
            reason = str(error) or type(error).__name__
            self._controller.plan_failed(job, reason, context.clock.now())
            self._note_failure(reason)
        else:
            self._controller.adopt(outcome, context.clock.now())
            seconds, scope = time.perf_counter() - began, "all" if job.full else "changed"
            context.metrics.solve_seconds.labels(scope).observe(seconds)
            log.debug("planned", extra={"scope": scope, "seconds": round(seconds, 4)})
            if outcome.error and not job.failure:
                self._note_failure(outcome.error)
        self._on_change()

    def _note_failure(self, reason: str) -> None:
        self._context.metrics.solve_failures.inc()
        log.error("the plan failed", extra={"reason": reason})

    async def _in_thread(self, job: Job) -> Outcome:
        if job.failure or self._method:  # These have nothing to fall back on, so no time limit.
            return await in_thread("solve", partial(job.solve, self._method))
        if len(self._overrunning) >= MOST_OVERRUNNING:
            raise TimeoutError("earlier solves are still running")
        limit_s = self._context.config.solve_timeout_seconds
        solving = in_thread("solve", job.solve)
        if not (await asyncio.wait([solving], timeout=limit_s))[0]:
            self._overrunning.add(solving)
            solving.add_done_callback(self._overrunning.discard)
            raise TimeoutError(f"it took more than {limit_s:g} s")
        return solving.result()

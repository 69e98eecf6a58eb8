"""A thread for blocking work that must never keep the process alive."""

import asyncio
import queue
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

_Result = TypeVar("_Result")


class Worker:
    """Runs calls one at a time, in order.

    The standard executors join their threads at exit, so a frozen database or a stuck solve would
    block the shutdown. This thread is abandoned instead.
    """

    def __init__(self, name: str) -> None:
        self._jobs: queue.SimpleQueue[tuple[Callable[[], Any], Future[Any]] | None]
        self._jobs = queue.SimpleQueue()
        threading.Thread(target=self._serve, name=name, daemon=True).start()

    def run(self, job: Callable[[], _Result]) -> "asyncio.Future[_Result]":
        future: Future[_Result] = Future()
        self._jobs.put((job, future))
        return asyncio.wrap_future(future)

    def close(self) -> None:
        self._jobs.put(None)

    def _serve(self) -> None:
        while work := self._jobs.get():
            job, future = work
            if future.set_running_or_notify_cancel():
                try:
                    future.set_result(job())
                except BaseException as error:
                    future.set_exception(error)
            del work, job, future  # A snapshot of a large fleet is too big to keep while idle.


def in_thread(name: str, job: Callable[[], _Result]) -> "asyncio.Future[_Result]":
    """Run one call in a thread of its own."""
    worker = Worker(name)
    future = worker.run(job)
    worker.close()
    return future

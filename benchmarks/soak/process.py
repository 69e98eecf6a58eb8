"""A daemon that restarts quickly, so that a thousand lives fit into an hour."""

import multiprocessing
import os
import signal
from pathlib import Path

from tests.support.daemon import DaemonProcess

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["benchmarks.soak.loaded"])


def _run(folder: str, environment: dict[str, str], log: str, flags: tuple[str, ...]) -> None:
    from gridflockd.cli import app

    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    with Path(log).open("ab") as file:
        for stream in (1, 2):
            os.dup2(file.fileno(), stream)
    app(["run", *flags])


class _Forked(_FORKS.Process):
    """As much of `Popen` as `DaemonProcess` uses."""

    def poll(self) -> int | None:
        return self.exitcode

    def wait(self, seconds: float) -> None:
        self.join(seconds)
        assert self.exitcode == -signal.SIGKILL, f"the daemon ended by itself: {self.exitcode}"


class Restarted(DaemonProcess):
    def fork(self) -> None:
        """Like `start`, but from a process that has loaded the code and never seen the state."""
        arguments = str(self.folder), self._environment, str(self._log), self._flags
        self.process = _Forked(target=_run, args=arguments)
        self.process.start()

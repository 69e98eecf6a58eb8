"""Test chargers on real WebSockets and the wall clock, all served from the test's own thread."""

import contextlib
import time

from websockets.exceptions import ConnectionClosed
from websockets.sync.client import connect

from stations.charger import Charger
from support.servers import wait_until


def dial(url, version="1.6", **options):
    return connect(url, subprotocols=version and [f"ocpp{version}"], proxy=None, **options)


class Wires(contextlib.ExitStack):
    def __init__(self):
        super().__init__()
        self.sockets = {}

    def add(self, url, name, version, **options):
        charger = Charger(name, version)
        charger.now, charger.interval_s = time.time(), 1
        self.connect(charger, url, boot=True, **options)
        self.until(lambda: charger.profiles, "the default profile")
        return charger

    def connect(self, charger, url, boot=False, **options):
        """Any older connection stays open, as after a change of address."""
        charger.disconnected()
        socket = dial(f"{url}/{charger.name}", charger.version, close_timeout=0.1, **options)
        self.sockets[charger] = self.enter_context(socket)
        charger.connected(boot)

    def until(self, condition, what="the condition"):
        return wait_until(lambda: self._pump() or condition(), what)

    def _pump(self):
        for charger, socket in self.sockets.items():
            charger.run_until(time.time())
            try:
                while charger.online:
                    while charger.outbox:
                        socket.send(charger.outbox.pop(0))
                    charger.receive(socket.recv(0))
            except TimeoutError:
                pass
            except ConnectionClosed:
                charger.disconnected()

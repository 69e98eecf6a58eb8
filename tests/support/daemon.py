"""A running daemon, as a process or in a thread, and an MQTT client that plays its devices."""

import asyncio
import json
import os
import signal
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
from collections import defaultdict
from datetime import UTC, datetime
from urllib.parse import quote

import paho.mqtt.client as paho

from .servers import DEADLINE_S, free_port, wait_until

# The first start on a machine compiles the solver.
START_DEADLINE_S = 400

_opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def stamp(seconds):
    return datetime.fromtimestamp(seconds, UTC).isoformat()


def clean_environment(**settings):
    """This process's environment, with only the given GRIDFLOCK_* settings."""
    inherited = {k: v for k, v in os.environ.items() if not k.startswith(("GRIDFLOCK_", "NOTIFY_"))}
    return inherited | {f"GRIDFLOCK_{name.upper()}": str(v) for name, v in settings.items()}


class _Observed:
    """What can be seen of a daemon over HTTP."""

    token = None

    def get(self, path):
        """The status code and the body; the code is 0 if nothing answers."""
        headers = {"Authorization": f"Bearer {self.token}"} if self.token else {}
        try:
            with _opener.open(
                urllib.request.Request(self.url + path, None, headers), None, 60
            ) as r:
                return r.status, r.read().decode()
        except urllib.error.HTTPError as error:
            with error:
                return error.code, error.read().decode()
        except OSError:
            return 0, ""

    def status(self):
        code, body = self.get("/api/v1/status")
        return json.loads(body) if code == 200 else {"state": "unreachable", "reasons": []}

    def device(self, name):
        code, body = self.get(f"/api/v1/devices/{quote(name)}")
        return json.loads(body) if code == 200 else None

    def metric(self, name):
        lines = self.get("/metrics")[1].splitlines()
        return next((float(x.split()[-1]) for x in lines if x.startswith(f"{name} ")), 0.0)

    def wait_ready(self):
        wait_until(
            lambda: self._runs() and self.get("/readyz")[0] == 200, "ready", START_DEADLINE_S
        )
        return self

    def wait_state(self, state, reason=""):
        def found():
            status = self.status()
            fits = status["state"] == state and reason in " ".join(status["reasons"])
            return self._runs() and fits and status

        return wait_until(found, f"the state {state} {reason}")


class DaemonProcess(_Observed):
    """`gridflock run` in `folder`, on free ports. Settings go in as GRIDFLOCK_* variables."""

    def __init__(self, folder, *flags, environment=None, **settings):
        self.folder = folder
        self.mqtt_port = free_port()
        self.http_port = free_port()
        http = f"127.0.0.1:{self.http_port}"
        self.url = f"http://{http}"
        self._flags = flags
        self._log = folder / f"daemon-{self.mqtt_port}.log"
        defaults = {"http": http, "embedded_broker": f"127.0.0.1:{self.mqtt_port}"}
        self._environment = clean_environment(**defaults | settings) | (environment or {})
        self.process = None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()

    def start(self):
        with self._log.open("ab") as log:
            self.process = subprocess.Popen(
                [sys.executable, "-m", "gridflockd", "run", *self._flags],
                cwd=self.folder,
                env=self._environment,
                stdout=log,
                stderr=log,
            )
        return self

    @property
    def log(self):
        return self._log.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait(DEADLINE_S)

    def terminate(self):
        """Send SIGTERM and return the exit code."""
        self.process.send_signal(signal.SIGTERM)
        return self.process.wait(DEADLINE_S)

    def _runs(self):
        assert self.process.poll() is None, f"the daemon has exited:\n{self.log}"
        return True


class DaemonThread(_Observed):
    """The daemon inside this process, where a test can patch it or move its clock."""

    def __init__(self, clock=None, **settings):
        from gridflockd.config import Config

        defaults = {"http": "127.0.0.1:0", "embedded_broker": "127.0.0.1:0"}
        self._config = Config(**defaults | {"debounce_seconds": 0.01} | settings)
        self._clock = clock

    def __enter__(self):
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        try:
            self.run(self._enter())
        except BaseException:
            self._end_loop()
            raise
        self.url = self.daemon.http_url
        self.mqtt_port = self.daemon.broker_address.port
        return self

    def __exit__(self, *_):
        try:
            self.run(self.daemon.__aexit__())
        finally:
            self._end_loop()

    def run(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(START_DEADLINE_S)

    def settle(self):
        self.run(self.daemon.settled())

    async def _enter(self):
        from gridflockd.service.daemon import Daemon

        self.daemon = Daemon(self._config, self._clock)
        await self.daemon.__aenter__()

    def _end_loop(self):
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def _runs(self):
        assert self.daemon.alive()
        return True


class Devices:
    """Speaks for any number of devices, and keeps all that the daemon publishes, in order."""

    TOPICS = ("gridflock/devices/+/ack", "gridflock/devices/+/setpoint", "gridflock/status")

    def __init__(self, port, topics=TOPICS, prepare=lambda client: None):
        self.heard = []
        self.by_topic = defaultdict(list)
        self._port = port
        self._subscribed = threading.Event()
        self.client = client = paho.Client(paho.CallbackAPIVersion.VERSION2)
        client.on_connect = lambda *_: client.subscribe([(topic, 1) for topic in topics])
        client.on_subscribe = lambda *_: self._subscribed.set()
        client.on_disconnect = lambda *_: self._subscribed.clear()
        client.on_message = self._hear
        client.reconnect_delay_set(0.05, 0.2)
        prepare(client)

    def __enter__(self):
        self.client.connect("127.0.0.1", self._port)
        self.client.loop_start()
        wait_until(self._subscribed.is_set, "the subscription")
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    def send(self, topic, payload, qos=1, retain=False, wait=True):
        """Publish under the prefix, and wait until the broker has it."""
        body = payload if isinstance(payload, bytes) else json.dumps(payload)
        sending = self.client.publish(f"gridflock/{topic}", body, qos, retain)
        if wait:
            sending.wait_for_publish(DEADLINE_S)
            assert sending.is_published()

    def register(self, name, hours=1.0, energy_kwh=50.0, power_kw=11.0, now=None, **fields):
        """By default the device needs more than it can get, so its setpoint is its rating."""
        departure = stamp((time.time() if now is None else now) + hours * 3600)
        payload = {"departure": departure, "energy_kwh": energy_kwh, "power_kw": power_kw}
        self.send(f"devices/{name}/register", payload | fields)

    def acks(self, name):
        return self.by_topic[f"gridflock/devices/{name}/ack"]

    def setpoints(self, name):
        """Oldest first. A cleared setpoint is None."""
        return self.by_topic[f"gridflock/devices/{name}/setpoint"]

    def statuses(self):
        return self.by_topic["gridflock/status"]

    def wait_ack(self, name):
        return wait_until(lambda: self.acks(name), f"the ack of {name}")[-1]

    def wait_power(self, name, power_kw):
        def found():
            last = self.setpoints(name)[-1:]
            return last and last[0] and abs(last[0]["power_kw"] - power_kw) < 0.01 and last[0]

        return wait_until(found, f"{name} to be set to {power_kw} kW")

    def wait_state(self, state):
        wait_until(lambda: [s for s in self.statuses()[-1:] if s["state"] == state], state)

    def _hear(self, client, userdata, message):
        payload = json.loads(message.payload) if message.payload else None
        self.heard.append((message.topic, payload))
        self.by_topic[message.topic].append(payload)

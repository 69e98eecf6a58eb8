"""The daemon, the central system and test chargers on one stepped clock, with no I/O."""

import json
import math
from collections import defaultdict

from gridflockd.control.base.settings import Settings
from gridflockd.control.base.times import format_time, parse_time
from gridflockd.ocpp.central import CentralSystem, gateway_messages
from gridflockd.simulation import Simulation
from stations.charger import Charger

START = parse_time("2026-05-04T18:00:00Z")
HOUR = 3600
TAGS = {"urgent": {"priority": 1}}


def garage(*names, limit_a=16, **station):
    """Settings for stations of 16 A behind one limit, for three-phase cars."""
    stations = {name: {"site": "garage", "max_a": 16} | station for name in names}
    return {"sites": {"garage": {"limit_kw": limit_a * 0.69}}, "stations": stations, "tags": TAGS}


class Rig:
    """`storing`, `daemon_hears` and `upstream` can be changed to make things fail."""

    def __init__(self, version, settings, now=START, upstream=None):
        self.version, self.now, self.upstream = version, now, upstream
        self.settings = Settings.model_validate(settings)
        self.daemon = Simulation(settings)
        self.central = CentralSystem(self.settings, self.settings.stations if upstream else ())
        self.chargers, self.stored, self.transactions = {}, {}, {}
        self.storing = self.daemon_hears = True
        self.frames, self.told = [], []
        self._actions = {}

    def add(self, name, kind=Charger, **options):
        charger = self.chargers[name] = kind(name, options.pop("version", self.version), **options)
        charger.now = self.now
        self.connect(charger, boot=True)
        return charger

    def connect(self, charger, boot=False):
        if charger.name not in self.central:
            self.central.hold(
                charger.name, self.stored.get(charger.name, {}).get("state"), self.now
            )
        self.central.connect(charger.name, charger.version, self.now)
        charger.connected(boot)
        self.settle()

    def disconnect(self, charger):
        charger.disconnected()
        self.central.disconnect(charger.name, self.now)
        self.settle()

    def crash(self):
        """The central system loses all that it has not committed, and another takes over."""
        self.central = CentralSystem(self.settings, self.settings.stations if self.upstream else ())
        for name, row in self.stored.items():
            if row["busy"]:
                self.central.hold(name, row["state"], self.now)
        for charger in self.chargers.values():
            charger.disconnected()
        self.send("gateways/ocpp/sync", {})

    def send(self, topic, document):
        answers = self.daemon.send(f"gridflock/{topic}", json.dumps(document).encode(), self.now)
        self.settle()
        return [json.loads(payload) for _, payload in answers]

    def wish(self, device, hours=None, **wish):
        leaves = {} if hours is None else {"departure": format_time(self.now + hours * HOUR)}
        self.settle()
        return self.send(f"wishes/{device}", wish | leaves)[0]

    def prices(self, *prices, step_s=HOUR):
        edges = [format_time(self.now + step * step_s) for step in range(len(prices) + 1)]
        steps = zip(edges, edges[1:], prices, strict=False)
        self.send("signals/price", [{"start": s, "end": e, "value": v} for s, e, v in steps])

    def run(self, seconds):
        end = self.now + seconds
        self.settle()
        while self.now < end:
            due = [end, self.central.next_due, self.daemon.next_due(self.now)]
            due += [charger.next_reading() for charger in self.chargers.values()]
            self.now = min(max(min(due), self.now + 0.001), end)
            for charger in self.chargers.values():
                charger.run_until(self.now)
            self.central.tick(self.now)
            self.settle()

    def settle(self):
        for _ in range(2000):
            if not (self._from_chargers() | self._commit() | self._deliver() or self._plan()):
                return
        raise AssertionError("the messages never stop")

    def device(self, name):
        self.settle()
        return self.daemon._controller.views.device(name, self.now)

    def reasons(self):
        return " ".join(self.daemon.status(self.now)["reasons"])

    def health(self, name):
        return json.loads(self.stored[name]["health"])

    def energies(self):
        """Of each transaction that has ended."""
        rows = self.transactions.values()
        return [row["energy_kwh"] for row in rows if row["ended_at"] is not None]

    def sessions(self):
        return {item["session_id"] for verb, item in self.told if verb == "register"}

    def peak_a(self, since=-math.inf, site=None):
        """The most that any line has carried, by what the chargers drew."""
        changes = defaultdict(list)
        for name, charger in self.chargers.items():
            station = self.settings.stations[name]
            for start, end, amperes, phases in (
                charger.draws if site in (None, station.site) else ()
            ):
                for line in station.phases[:phases] if end > since else ():
                    changes[line] += [(round(start, 4), amperes), (round(end, 4), -amperes)]
        peak = 0.0
        for steps in changes.values():
            load = 0.0
            for _, change in sorted(steps):
                load += change
                peak = max(peak, load)
        return round(peak, 6)

    def _from_chargers(self):
        moved = False
        for charger in self.chargers.values():
            while charger.outbox:
                text, moved = charger.outbox.pop(0), True
                if text.startswith("[2"):
                    self._actions[charger.name] = text.split('"')[3]
                self.central.receive(charger.name, text, self.now)
        return moved | bool(self.upstream and self.upstream.speak(self.central, self.now))

    def _commit(self):
        if not (self.storing and self.central.has_changes):
            return False
        commit = self.central.take_commit(self.now)
        self.stored |= {row["id"]: row for row in commit.stations}
        for row in commit.transactions:
            self.transactions[row["station"], row["id"], row["started_at"]] = row
        histories = {
            tag: [
                (row["started_at"], row["ended_at"], row["energy_kwh"], row["slept"])
                for row in self.transactions.values()
                if row["tag"] == tag and row["ended_at"] is not None
            ]
            for tag in commit.tags
        }
        self.central.committed(commit, (), histories, self.now)
        return True

    def _deliver(self):
        outputs = self.central.take_outputs()
        for name, to, body in outputs:
            if to == "station" and (charger := self.chargers[name]).online:
                self.frames.append((charger.version, self._actions.get(name), json.loads(body)))
                charger.receive(body)
            elif to in ("upstream", "dial"):
                self.upstream.hear(name, to, body, self.frames)
            elif to != "station":
                self.told.append((to, body))
        for topic, payload, _ in gateway_messages(outputs) if self.daemon_hears else ():
            self._to_gateway(self.daemon.send(f"gridflock/{topic}", payload, self.now))
        return bool(outputs)

    def _plan(self):
        messages = self.daemon.advance(self.now) if self.daemon_hears else []
        self._to_gateway(messages)
        return bool(messages)

    def _to_gateway(self, messages):
        for topic, payload in messages:
            if topic.startswith("gridflock/gateways/ocpp/"):
                self.central.from_daemon(topic.rpartition("/")[2], payload, self.now)

"""The central system without I/O: frames and the daemon's messages in, `Output`s out.

Its caller stores what `take_commit` gives and then calls `committed`. Only that lets out the
answers to transaction messages, and the sessions and readings that come of them.
"""

import heapq
import logging
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import orjson

from gridflockd.control.base.settings import Settings
from gridflockd.control.base.sites import SiteTree
from gridflockd.ocpp.relay.relay import Relay
from gridflockd.ocpp.station import demand, state
from gridflockd.ocpp.station.context import NEVER, Context, Output, Verb
from gridflockd.ocpp.station.health import health
from gridflockd.ocpp.station.station import Station
from gridflockd.ocpp.station.steps import Setpoint, read_setpoint
from gridflockd.ocpp.wire.dialect import connector_number
from gridflockd.protocol.messages import Message, bundle

log = logging.getLogger(__name__)

GATEWAY = "ocpp"
"""Every process is the same gateway, so that a station may come back to any."""

VERBS: tuple[Verb, ...] = ("register", "meter", "confirm", "unregister")
_AFTER_ERROR_S = 10.0


class Commit(NamedTuple):
    """Rows for the tables of stations and of transactions, and the tags whose history is wanted."""

    stations: list[dict[str, Any]]
    transactions: list[dict[str, Any]]
    tags: set[str]
    held: dict[str, tuple[Station, int, list[Output]]]


class CentralSystem:
    """`relayed` names the stations that have an upstream back end."""

    def __init__(self, settings: Settings, relayed: Collection[str] = ()) -> None:
        self._settings = settings
        self._relayed = relayed
        self._tree = SiteTree(settings)
        self._stations: dict[str, Station] = {}
        self._setpoints: dict[str, dict[int, Setpoint]] = defaultdict(dict)
        self._outputs: list[Output] = []
        self._dirty: dict[str, None] = {}
        self._due: dict[str, float] = {}
        self._timers: list[tuple[float, str]] = []
        self._connections: dict[str, int] = defaultdict(int)

    def __contains__(self, station: str) -> bool:
        return station in self._stations

    def hold(self, name: str, stored: bytes | None, now: float) -> None:
        """Take over a station, unless its stored state is unreadable, which is then kept."""
        self.drop(name)
        try:
            loaded = state.load(stored)
        except ValueError:
            log.error("a station's stored state cannot be read", extra={"station": name})
            return
        config = self._settings.stations[name]
        node = self._tree.node_of[config.site]
        volts = self._tree.between_v if "-" in config.phases[0] else self._tree.voltage_v
        limited = config.site is not None or self._tree.top[node] >= 0
        context = Context(
            name, self._settings, config, float(volts[node]), limited, loaded, self._outputs, now
        )
        self._stations[name] = Station(context, self._setpoints[name], name in self._relayed)
        context.dirty = True
        self._visit(name, lambda station: None, now)

    def drop(self, name: str) -> None:
        """Forget a station, with all that has not been committed."""
        if (station := self._stations.pop(name, None)) and station.relay:
            self._outputs.append(Output(name, "dial", None))
        self._dirty.pop(name, None)
        self._due.pop(name, None)

    def connect(self, name: str, version: str, now: float) -> None:
        self._connections[name] += 1
        self._visit(name, lambda station: station.connect(version, now), now)

    def disconnect(self, name: str, now: float) -> None:
        self._visit(name, lambda station: station.disconnect(now), now)

    def receive(self, name: str, data: str | bytes, now: float) -> None:
        self._visit(name, lambda station: station.receive(data, now), now)

    def upstream_connected(self, name: str, now: float) -> None:
        self._visit_relay(name, lambda relay: relay.connected(now), now)

    def upstream_lost(self, name: str, cause: str, now: float) -> None:
        self._visit_relay(name, lambda relay: relay.lost(cause, now), now)

    def upstream_receive(self, name: str, data: str | bytes, now: float) -> None:
        self._visit_relay(name, lambda relay: relay.receive(data, now), now)

    def from_daemon(self, kind: str, payload: bytes, now: float) -> None:
        """A message on the gateway's `ack` or `setpoint` topic.

        The setpoints of other processes' stations are kept too, as any may connect here next.
        """
        try:
            for item in orjson.loads(payload):
                name, _, number = str(item["id"]).rpartition(":")
                connector = connector_number(number)
                if connector is None or name not in self._settings.stations:
                    continue
                if kind == "setpoint":
                    self._setpoints[name][connector] = read_setpoint(item)
                    self._visit(name, lambda station: None, now)
                else:
                    take = partial(Station.take_ack, connector=connector, ack=item, now=now)
                    self._visit(name, take, now)
        except (ValueError, TypeError, KeyError) as error:
            log.warning("unreadable message", extra={"topic": kind, "reason": repr(error)[:200]})

    def forget_setpoints(self) -> None:
        """While the daemon cannot be heard, any of them may have been replaced by a lower one."""
        for setpoints in self._setpoints.values():
            setpoints.clear()

    def repeat(self, now: float) -> None:
        """Say everything again, as the broker may have lost any of it."""
        for name in list(self._stations):
            self._visit(name, lambda station: station.repeat(now), now)

    def tick(self, now: float) -> None:
        due = []
        while self._timers and self._timers[0][0] <= now:
            at, name = heapq.heappop(self._timers)
            if self._due.get(name) == at:
                del self._due[name]
                due.append(name)
        for name in due:
            self._visit(name, lambda station: None, now)

    @property
    def next_due(self) -> float:
        return self._timers[0][0] if self._timers else NEVER

    @property
    def has_changes(self) -> bool:
        return bool(self._dirty)

    @property
    def awaits_answers(self) -> bool:
        return any(station.awaits_answer for station in self._stations.values())

    def take_outputs(self) -> list[Output]:
        taken = self._outputs[:]
        self._outputs.clear()
        return taken

    def take_commit(self, now: float, most: int = 500) -> Commit:
        """One at a time. It must be stored whole, however long that takes."""
        commit = Commit([], [], set(), {})
        for name in list(islice(self._dirty, most)):
            del self._dirty[name]
            station = self._stations[name]
            context, shown = station.context, health(station, now)
            commit.stations.append(
                {
                    "id": name,
                    "busy": station.is_busy,
                    "online": shown["online"],
                    "troubled": bool(shown["problems"]),
                    "state": orjson.dumps(context.state),
                    "health": orjson.dumps(shown),
                }
            )
            commit.transactions.extend(_row(name, each) for each in context.changed.values())
            commit.tags.update(_tag_key(each) for each in _awaiting_history(station))
            commit.held[name] = (station, self._connections[name], context.held)
            context.held, context.changed, context.dirty = [], {}, False
        return commit

    def committed(
        self,
        commit: Commit,
        lost: Collection[str],
        histories: Mapping[str, Sequence[tuple[float, float, float, bool]]],
        now: float,
    ) -> None:
        """`lost` names the stations that another process has taken, and that were not stored."""
        for name, (station, connection, outputs) in commit.held.items():
            if self._stations.get(name) is not station:
                continue
            if name in lost:
                self.drop(name)
                continue
            same = connection == self._connections[name]
            self._outputs += [each for each in outputs if same or each.to != "station"]
            if known := [t for t in _awaiting_history(station) if _tag_key(t) in commit.tags]:
                for transaction in known:
                    stays = [demand.Stay(*row) for row in histories.get(_tag_key(transaction), ())]
                    demand.guess(station.context, transaction, stays, now)
                self._visit(name, lambda station: None, now)
            context = station.context
            if context.offline_since is not None and not (context.dirty or station.is_busy):
                self.drop(name)

    def _visit_relay(self, name: str, act: Callable[[Relay], object], now: float) -> None:
        self._visit(name, lambda station: station.relay and act(station.relay), now)

    def _visit(self, name: str, act: Callable[[Station], object], now: float) -> None:
        """Whatever goes wrong with one station stays with that station."""
        if (station := self._stations.get(name)) is None:
            return
        try:
            act(station)
            due = station.step(now)
        except Exception:
            log.exception("a station could not be served", extra={"station": name})
            due = now + _AFTER_ERROR_S
        if station.context.dirty:
            self._dirty[name] = None
        if due < self._due.get(name, NEVER):
            self._due[name] = due
            heapq.heappush(self._timers, (due, name))


def gateway_messages(outputs: Iterable[Output]) -> list[Message]:
    """The items for the daemon, each kind in as few messages as can be."""
    items: dict[str, list[bytes]] = defaultdict(list)
    for output in outputs:
        if output.to in VERBS:
            items[output.to].append(orjson.dumps(output.body))
    return [each for verb in VERBS for each in bundle(f"gateways/{GATEWAY}/{verb}", items[verb])]


def _awaiting_history(station: Station) -> list[state.Transaction]:
    return [each for each in station.context.state.transactions if each.demand.awaits_history]


def _tag_key(transaction: state.Transaction) -> str:
    return (transaction.tag or "").casefold()


def _row(station: str, transaction: state.Transaction) -> dict[str, Any]:
    return {
        "station": station,
        "id": transaction.id,
        "started_at": transaction.started_at,
        "connector": transaction.connector,
        "tag": _tag_key(transaction) or None,
        "ended_at": transaction.ended_at,
        "energy_kwh": transaction.meter.energy_kwh,
        "slept": transaction.car.slept,
    }

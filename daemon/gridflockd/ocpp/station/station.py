"""One station: it answers the station's calls, and `step` does whatever is then due."""

import logging
from dataclasses import dataclass
from operator import itemgetter
from typing import Any

from gridflockd.ocpp.relay.relay import Relay
from gridflockd.ocpp.station import demand, transactions
from gridflockd.ocpp.station.calls import Calls
from gridflockd.ocpp.station.context import NEVER, Context, Request
from gridflockd.ocpp.station.report import Report
from gridflockd.ocpp.station.setup import QUESTION_TIMEOUT_S, READING_INTERVAL_S, Setup
from gridflockd.ocpp.station.state import Transaction
from gridflockd.ocpp.station.steering import Steering
from gridflockd.ocpp.station.steps import Setpoint
from gridflockd.ocpp.wire.dialect import Authorize, Boot, Needs, Progress, Status, Step
from gridflockd.ocpp.wire.frames import Answer, Call, Failure, Garbled, Result, read_frame

log = logging.getLogger(__name__)

TRIGGER_AFTER_S = 1.5 * READING_INTERVAL_S
TRIGGER_AFTER_REFUSAL_S = 3600.0
_EARLY_NEEDS_S = 300.0


@dataclass(slots=True)
class Charge:
    """The work on a connector's oldest transaction that the daemon has not closed."""

    transaction: Transaction
    report: Report
    steering: Steering
    triggered_at: float


class Station:
    def __init__(self, context: Context, setpoints: dict[int, Setpoint], relays: bool) -> None:
        self.context = context
        self.charges: dict[int, Charge] = {}
        self.setup: Setup | None = None
        self.relay = Relay(context, self._review) if relays else None
        self.heard_at: float | None = None
        self._setpoints = setpoints
        self._calls = Calls(lambda call: context.send("station", call))
        self._early_needs: dict[int, tuple[Needs, float]] = {}
        self._unexplained: set[int] = set()
        self._trigger_after_s = TRIGGER_AFTER_S

    @property
    def is_busy(self) -> bool:
        """Whether some process must look after the station even while it is offline."""
        state = self.context.state
        owes = bool(self.relay and state.upstream.owed)
        return owes or not all(each.session.closed for each in state.transactions)

    @property
    def awaits_answer(self) -> bool:
        return not self._calls.is_free

    def connect(self, version: str, now: float) -> None:
        context = self.context
        self.disconnect(now)
        context.state.version, context.offline_since, self.heard_at = version, None, now
        self._start_afresh(now)

    def disconnect(self, now: float) -> None:
        context = self.context
        self._calls.abandon(now)
        self.setup, context.dirty = None, True
        context.held = [each for each in context.held if each.to != "station"]
        if context.offline_since is None:
            context.offline_since = now
        if self.relay:
            self.relay.station_left()

    def receive(self, data: str | bytes, now: float) -> None:
        context, frame = self.context, read_frame(data)
        self.heard_at = now
        if isinstance(frame, Call):
            try:
                self._answer(frame, now)
            except transactions.OverloadError as error:
                context.send("station", Failure(frame.id, "InternalError", str(error)))
            except Exception:
                context.send("station", Failure(frame.id, "InternalError", "see Gridflock's log"))
                raise
        elif isinstance(frame, Garbled) and frame.is_call and frame.id:
            context.send("station", Failure(frame.id, context.dialect.format_error, frame.reason))
        else:
            self._calls.take(frame, now)

    def take_ack(self, connector: int, ack: dict[str, Any], now: float) -> None:
        if charge := self.charges.get(connector):
            charge.report.take_ack(ack, now)

    def repeat(self, now: float) -> None:
        """The daemon may have missed anything."""
        for charge in self.charges.values():
            charge.report.repeat(now)
            charge.steering.repeat()

    def step(self, now: float) -> float:
        """Returns when something is next due."""
        self._calls.expire(now)
        due = [transactions.end_vacant(self.context, now)]
        if self.relay:
            due.append(self.relay.step(now))
        self._find_charges(now)
        due += [each.report.step(self._setpoint(each), now) for each in self.charges.values()]
        running = [each for each in self.charges.values() if _can_be_steered(each.transaction)]
        if self.setup:
            if self._calls.is_free:
                self._calls.make(self._next_request(self.setup, running, now), now)
            triggers = (self._trigger_due(each) for each in running)
            due += [self.setup.due(now), self._calls.deadline, *(at for at in triggers if at > now)]
        due += [each.steering.step(self._setpoint(each), now) for each in running]
        return min(due, default=NEVER)

    def _start_afresh(self, now: float) -> Setup:
        self.setup = Setup(self.context, now)
        for charge in self.charges.values():
            charge.steering.forget()
        return self.setup

    def _review(self) -> None:
        for charge in self.charges.values():
            charge.steering.review()

    def _answer(self, call: Call, now: float) -> None:
        context, dialect = self.context, self.context.dialect
        answer: Answer = Result(call.id, {})
        match event := dialect.read(call, now):
            case Progress():
                return self._progress(call, event, now)
            case Authorize(tag):
                answer = Result(call.id, dialect.verdict(demand.is_allowed(context.settings, tag)))
            case Status(connector, _, status):
                transactions.note_status(context, event, now)
                if connector and status == "Charging" and not context.state.running(connector):
                    self._unexplained.add(connector)
            case Needs():
                answer = Result(call.id, {"status": self._hear_car(event, now)})
            case Boot():
                context.state.nameplate, context.dirty = (*event,), True
                self._start_afresh(now).proceed()
                answer = dialect.plain_answer(call, now)
            case None:
                answer = dialect.plain_answer(call, now)
        if self.relay:
            self.relay.pass_on(call, event, answer, now)
        else:
            context.send("station", answer)

    def _progress(self, call: Call, news: Progress, now: float) -> None:
        context = self.context
        if self.relay:
            self.relay.check_room()
        transaction, is_new = transactions.take(context, news, now)
        if self.setup:
            self.setup.proceed()
        early = transaction and self._early_needs.pop(transaction.connector, None)
        if transaction and early and now - early[1] < _EARLY_NEEDS_S:
            demand.hear_car(context, transaction, early[0], now)
        if news.step is not Step.UPDATE:
            self._review()
        if self.relay:
            self.relay.owe(call, news, transaction, is_new, now)
        else:
            context.send_after_commit("station", context.receipt(call, news, transaction))

    def _hear_car(self, needs: Needs, now: float) -> str:
        """The car waits for a schedule, so its profile is sent again even if it is the same."""
        if needs.connector is None:
            return "Rejected"
        if not (running := self.context.state.running(needs.connector)):
            self._early_needs[needs.connector] = (needs, now)
            return "Processing"
        demand.hear_car(self.context, running[0], needs, now)
        if charge := self.charges.get(needs.connector):
            charge.steering.forget()
        return "Accepted"

    def _find_charges(self, now: float) -> None:
        context = self.context
        self.charges = {n: c for n, c in self.charges.items() if not c.transaction.session.closed}
        for each in context.state.transactions:
            if each.session.closed or not each.connector or each.connector in self.charges:
                continue
            if each.demand.awaits_history or (self.relay and self.relay.is_deciding(each)):
                return
            report, steering = Report(context, each, now), Steering(context, each)
            self.charges[each.connector] = Charge(each, report, steering, now)

    def _setpoint(self, charge: Charge) -> Setpoint | None:
        """That of an earlier part of the same transaction holds until the next part has one."""
        transaction = charge.transaction
        setpoint = self._setpoints.get(transaction.connector)
        return setpoint if setpoint and transaction.has_session(setpoint.session_id) else None

    def _next_request(self, setup: Setup, running: list[Charge], now: float) -> Request | None:
        """Reductions go before increases, in case the connectors share a cap."""
        request = setup.request(now)
        if request or not setup.is_ready:
            return request
        rises = [(each.steering.rise(self._setpoint(each), now), each) for each in running]
        if due := [(rise, each) for rise, each in rises if rise is not None]:
            return min(due, key=itemgetter(0))[1].steering.request(setup.profiles, now)
        return (self.relay and self.relay.command()) or setup.chore() or self._trigger(running, now)

    def _trigger(self, running: list[Charge], now: float) -> Request | None:
        """Ask for a reading where none comes, or where a car charges with no known transaction."""
        for charge in running:
            if now >= self._trigger_due(charge):
                charge.triggered_at = now
                self._unexplained.add(charge.transaction.connector)
        if not self._unexplained:
            return None
        order = self.context.dialect.trigger_reading(self._unexplained.pop())
        return Request(order, self._triggered, QUESTION_TIMEOUT_S)

    def _triggered(self, answer: Answer | None, now: float) -> None:
        accepted = self.context.dialect.is_accepted(answer)
        self._trigger_after_s = TRIGGER_AFTER_S if accepted else TRIGGER_AFTER_REFUSAL_S

    def _trigger_due(self, charge: Charge) -> float:
        heard_at = charge.transaction.meter.heard_at or 0.0
        return max(heard_at, charge.triggered_at) + self._trigger_after_s


def _can_be_steered(transaction: Transaction) -> bool:
    session = transaction.session
    return transaction.ended_at is None and (session.registered or session.part > 0)

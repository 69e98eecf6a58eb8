"""A station's messages on their way to the upstream back end.

Transaction messages are stored with the station's state before the station gets its answer, and
stay there, in order, until upstream has answered them. Whenever upstream is away or slow, the
station gets the answer that Gridflock would give alone.
"""

import logging
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from gridflockd.ocpp.relay.caps import drop_spent_caps
from gridflockd.ocpp.relay.commands import Commands
from gridflockd.ocpp.station.calls import Calls
from gridflockd.ocpp.station.context import NEVER, Context, Output, Request
from gridflockd.ocpp.station.state import Owed, Transaction
from gridflockd.ocpp.station.transactions import OverloadError
from gridflockd.ocpp.wire.dialect import Authorize, Boot, Event, Progress, Status, Step
from gridflockd.ocpp.wire.frames import (
    Answer,
    Call,
    Failure,
    Garbled,
    Payload,
    Result,
    read_frame,
)
from gridflockd.ocpp.wire.values import table, whole

log = logging.getLogger(__name__)

PATIENCE_S = 10.0
RETRY_S = 30.0
MAX_OWED = 2000
MAX_OWED_READINGS = 100
MAX_REFUSALS = 3

_MAX_PASSING = 64
_MAX_IDS = 512
_PERIODIC = (None, "MeterValuePeriodic", "MeterValueClock", "Trigger")


@dataclass(slots=True)
class _Question:
    """The station's call that waits for upstream, with the answer that it gets otherwise."""

    own_answer: Answer
    deadline: float
    about: Call | Owed


class Relay:
    def __init__(self, context: Context, on_caps: Callable[[], None]) -> None:
        self._context = context
        self._on_caps = on_caps
        self._dialled: str | None = None
        self._calls: Calls | None = None
        self._commands = Commands(context, on_caps)
        self._booted = False
        self._retry_at = 0.0
        self._refusals = 0
        self._passing: deque[Call] = deque(maxlen=_MAX_PASSING)
        self._statuses: dict[tuple[int | None, int | None], Call] = {}
        self._question: _Question | None = None
        self._reading_at: dict[str | None, float] = {}
        self.trouble: str | None = None

    # From the station

    def pass_on(self, call: Call, event: Event | None, own_answer: Answer, now: float) -> None:
        """Upstream decides on tags and on what Gridflock does not handle. The rest is copied."""
        context = self._context
        if isinstance(event, Boot):
            context.state.upstream.boot, self._booted, self._retry_at = call.payload, False, now
        elif isinstance(event, Status):
            self._statuses[event.connector, event.plug] = call
        unhandled = isinstance(own_answer, Failure) or call.action == "DataTransfer"
        if (unhandled or isinstance(event, Authorize)) and self.trouble is None:
            self._ask(own_answer, call, now)
        else:
            context.send("station", own_answer)
        if self.trouble is None and not isinstance(event, Boot):
            self._passing.append(call)

    def check_room(self) -> None:
        if len(self._context.state.upstream.owed) >= MAX_OWED:
            raise OverloadError(f"{MAX_OWED} messages already wait for the upstream back end")

    def owe(
        self, call: Call, news: Progress, transaction: Transaction | None, is_new: bool, now: float
    ) -> None:
        context, upstream = self._context, self._context.state.upstream
        periodic = news.step is Step.UPDATE and call.payload.get("triggerReason") in _PERIODIC
        owed = Owed(call.action, call.payload, transaction.id if transaction else None, periodic)
        if is_new and not (periodic and self._is_too_soon(owed.transaction, now)):
            upstream.owed.append(owed)
            readings = [
                index for index, each in enumerate(upstream.owed) if index and each.periodic
            ]
            if len(readings) > MAX_OWED_READINGS:
                del upstream.owed[readings[0]]
        receipt = context.receipt(call, news, transaction)
        if is_new and news.tag and news.step is not Step.STOP and self.trouble is None:
            context.dirty = True
            self._ask(receipt, owed, now)
        else:
            context.send_after_commit("station", receipt)

    def is_deciding(self, transaction: Transaction) -> bool:
        about = self._question and self._question.about
        return isinstance(about, Owed) and about.transaction == transaction.id

    def station_left(self) -> None:
        self._question = None

    def command(self) -> Request | None:
        return self._commands.next_request()

    # From upstream

    def connected(self, now: float) -> None:
        self._calls = Calls(partial(self._context.send_after_commit, "upstream"))
        self._commands = Commands(self._context, self._on_caps)
        self._booted, self._retry_at = False, now
        self._passing += [call for call in self._statuses.values() if call not in self._passing]
        self._set_trouble(None)

    def lost(self, cause: str, now: float) -> None:
        context = self._context
        if calls := self._calls:
            self._calls = None
            calls.abandon(now)
        context.held = [each for each in context.held if each.to != "upstream"]
        self._set_trouble(cause)

    def receive(self, data: str | bytes, now: float) -> None:
        frame = read_frame(data)
        if isinstance(frame, Call):
            self._commands.take(frame, now)
        elif isinstance(frame, Garbled) and frame.is_call and frame.id:
            code = self._context.dialect.format_error
            self._context.send("upstream", Failure(frame.id, code, frame.reason))
        elif self._calls:
            self._calls.take(frame, now)

    def step(self, now: float) -> float:
        context = self._context
        drop_spent_caps(context, now)
        needed = context.offline_since is None or context.state.upstream.owed
        if (version := context.state.version if needed else None) != self._dialled:
            self._dialled, self._calls, self.trouble = version, None, None
            context.outputs.append(Output(context.id, "dial", version))
        if self._question and (self.trouble or now >= self._question.deadline):
            self._reply(self._question.own_answer)
        due = self._question.deadline if self._question else NEVER
        if self._calls is None:
            return due
        self._calls.expire(now)
        if self._calls.is_free and now >= self._retry_at:
            self._calls.make(self._next_request(), now)
        return min(due, self._calls.deadline, self._retry_at if self._retry_at > now else NEVER)

    def _set_trouble(self, trouble: str | None) -> None:
        if trouble and not self.trouble:
            log.warning("upstream fails", extra={"station": self._context.id, "reason": trouble})
        if trouble != self.trouble:
            self.trouble, self._context.dirty = trouble, True
        if trouble:
            self._passing.clear()

    def _is_too_soon(self, transaction: str | None, now: float) -> bool:
        interval_s = self._context.state.upstream.interval_s
        if now - self._reading_at.get(transaction, -NEVER) < 0.95 * interval_s:
            return True
        running = {each.id for each in self._context.state.running()}
        self._reading_at = {key: at for key, at in self._reading_at.items() if key in running}
        self._reading_at[transaction] = now
        return False

    def _ask(self, own_answer: Answer, about: Call | Owed, now: float) -> None:
        if self._question:
            self._reply(self._question.own_answer)
        self._question = _Question(own_answer, now + PATIENCE_S, about)

    def _reply(self, answer: Answer) -> None:
        context = self._context
        if question := self._question:
            send = context.send_after_commit if isinstance(question.about, Owed) else context.send
            send("station", answer._replace(id=question.own_answer.id))
        self._question = None

    def _next_request(self) -> Request | None:
        upstream = self._context.state.upstream
        if not self._booted and upstream.boot is not None:
            return Request(("BootNotification", upstream.boot), self._boot_answered)
        if self._passing:
            call = self._passing.popleft()
            return Request((call.action, call.payload), partial(self._passed, call))
        if upstream.owed:
            owed = upstream.owed[0]
            return Request((owed.action, self._with_their_id(owed)), partial(self._delivered, owed))
        return None

    def _with_their_id(self, owed: Owed) -> Payload:
        theirs = self._context.state.upstream.ids.get(owed.transaction or "")
        known = theirs is not None and owed.action in ("MeterValues", "StopTransaction")
        return owed.payload | {"transactionId": theirs} if known else owed.payload

    def _boot_answered(self, answer: Answer | None, now: float) -> None:
        """While its boot is Pending, upstream may send commands but takes no messages."""
        self._booted = self._context.dialect.is_accepted(answer)
        if not self._booted:
            self._retry_at = now + RETRY_S
        self._set_trouble(None if self._booted else "has not accepted the station's boot")

    def _passed(self, call: Call, answer: Answer | None, now: float) -> None:
        if answer and self._question and self._question.about is call:
            failed = isinstance(answer, Failure) and call.action == "Authorize"
            self._reply(self._question.own_answer if failed else answer)

    def _delivered(self, owed: Owed, answer: Answer | None, now: float) -> None:
        """A reading that upstream keeps refusing is given up. A start or a stop never is."""
        context, upstream = self._context, self._context.state.upstream
        self._refusals = self._refusals + 1 if isinstance(answer, Failure) else 0
        if not isinstance(answer, Result) and not (
            owed.periodic and self._refusals >= MAX_REFUSALS
        ):
            self._retry_at = now + RETRY_S
            cause = f"refuses {owed.action} with {answer.code}" if answer else "does not answer"
            self._set_trouble(cause if cause.isprintable() else ascii(cause))
            return
        upstream.owed.remove(owed)
        self._refusals, context.dirty = 0, True
        self._set_trouble(None)
        if isinstance(answer, Result) and owed.transaction:
            self._take_verdict(owed, owed.transaction, answer.payload)

    def _take_verdict(self, owed: Owed, own_id: str, payload: Payload) -> None:
        context, upstream = self._context, self._context.state.upstream
        theirs = whole(payload.get("transactionId"))
        if owed.action == "StartTransaction" and theirs is not None:
            upstream.ids = dict([*upstream.ids.items(), (own_id, theirs)][-_MAX_IDS:])
            payload = payload | {"transactionId": whole(own_id)}
        elif owed.action == "StopTransaction":
            upstream.ids.pop(own_id, None)
        status = table(payload.get(context.dialect.verdict_key)).get("status")
        if status and (transaction := context.state.find(own_id)):
            transaction.allowed = status == "Accepted"
        if self._question and self._question.about is owed:
            own = self._question.own_answer
            self._reply(Result(own.id, {**getattr(own, "payload", {}), **payload}))

"""The upstream back end's calls. Most go on to the station; those that would undo ours do not."""

from collections import deque
from collections.abc import Callable

from gridflockd.ocpp.relay import caps
from gridflockd.ocpp.station.context import Context, Request
from gridflockd.ocpp.station.setup import READING_INTERVAL_S
from gridflockd.ocpp.wire import v16, v201
from gridflockd.ocpp.wire.frames import Answer, Call, Failure, Payload, Result
from gridflockd.ocpp.wire.values import table, tables, whole

MAX_WAITING = 16


class Commands:
    """Lives as long as one connection to upstream. `on_caps` is called when the caps change."""

    def __init__(self, context: Context, on_caps: Callable[[], None]) -> None:
        self._context = context
        self._on_caps = on_caps
        self._waiting: deque[Call] = deque()

    def take(self, call: Call, now: float) -> None:
        context = self._context
        if (payload := self._absorb(call, now)) is not None:
            self._on_caps()
            context.send_after_commit("upstream", Result(call.id, payload))
        elif context.offline_since is not None or len(self._waiting) >= MAX_WAITING:
            context.send(
                "upstream", Failure(call.id, "GenericError", "the station is away or busy")
            )
        else:
            self._waiting.append(call)

    def next_request(self) -> Request | None:
        if not self._waiting:
            return None
        call = self._waiting.popleft()

        def answered(answer: Answer | None, now: float) -> None:
            silence = Failure(call.id, "GenericError", "the station did not answer")
            self._context.send("upstream", answer._replace(id=call.id) if answer else silence)

        return Request((call.action, self._for_station(call.payload)), answered)

    def _absorb(self, call: Call, now: float) -> Payload | None:
        context, payload = self._context, call.payload
        match call.action:
            case "SetChargingProfile":
                return {"status": "Accepted" if caps.set_cap(context, payload, now) else "Rejected"}
            case "ClearChargingProfile":
                return {"status": "Accepted" if caps.clear_caps(context, payload) else "Unknown"}
            case "ChangeConfiguration" if str(payload.get("key")).lower() == v16.INTERVAL.lower():
                return {"status": "Accepted"} if self._throttle(payload.get("value")) else None
            case "SetVariables":
                return self._absorb_variables(tables(payload.get("setVariableData")))
        return None

    def _absorb_variables(self, changes: list[Payload]) -> Payload | None:
        """Among other changes, the interval is set to ours instead."""
        for change in changes:
            names = [table(change.get(part)).get("name") for part in ("component", "variable")]
            if tuple(names) == v201.INTERVAL and self._throttle(change.get("attributeValue")):
                change["attributeValue"] = str(READING_INTERVAL_S)
        return None

    def _throttle(self, value: object) -> bool:
        """Readings rarer than ours are had by passing fewer on."""
        seconds = whole(value)
        rarer = seconds is not None and not 0 < seconds <= READING_INTERVAL_S
        self._context.state.upstream.interval_s = seconds or 0 if rarer else 0
        self._context.dirty = True
        return rarer

    def _for_station(self, payload: Payload) -> Payload:
        """With our transaction id, and without a profile, which could outrank ours."""
        ours = {theirs: own for own, theirs in self._context.state.upstream.ids.items()}
        passed = {key: value for key, value in payload.items() if key != "chargingProfile"}
        if "idTag" not in payload and "idToken" not in payload:
            passed = payload
        named = payload.get("transactionId")
        if isinstance(named, int) and named in ours:
            return passed | {"transactionId": whole(ours[named])}
        return passed

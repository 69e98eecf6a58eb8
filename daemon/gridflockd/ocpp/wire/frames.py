"""OCPP-J frames. Reading never raises: what cannot be read is `Garbled`."""

import re
from typing import Any, NamedTuple

import orjson
from ocpp.messages import MessageType

MAX_FRAME_BYTES = 256 * 1024
MAX_DEPTH = 16
MAX_ID_LENGTH = 128

Payload = dict[str, Any]

_HEAD = re.compile(rb'\s{0,9}\[\s{0,9}([234])\s{0,9},\s{0,9}"([ !#-\[\]-~]{1,128})"')


class Call(NamedTuple):
    id: str
    action: str
    payload: Payload


class Result(NamedTuple):
    id: str
    payload: Payload


class Failure(NamedTuple):
    id: str
    code: str
    description: str = ""


class Garbled(NamedTuple):
    """`id` is None unless the frame's head could be read."""

    reason: str
    id: str | None = None
    is_call: bool = False


Answer = Result | Failure
Frame = Call | Result | Failure


def read_frame(data: str | bytes) -> Frame | Garbled:
    raw = data.encode(errors="replace") if isinstance(data, str) else data
    if len(raw) > MAX_FRAME_BYTES:
        return _garbled(raw, f"the frame is larger than {MAX_FRAME_BYTES} bytes")
    try:
        parts = orjson.loads(raw)
    except orjson.JSONDecodeError:
        return _garbled(raw, "the frame is not JSON")
    if _is_too_deep(parts):
        return _garbled(raw, f"the frame is nested more than {MAX_DEPTH} deep")
    match parts:
        case [kind, str() | int() as given, *rest] if len(name := str(given)) <= MAX_ID_LENGTH:
            match kind, rest:
                case MessageType.Call, [str(action), dict() | [] | None as payload, *_]:
                    return Call(name, action, payload if isinstance(payload, dict) else {})
                case MessageType.CallResult, [dict(payload), *_]:
                    return Result(name, payload)
                case MessageType.CallError, [str(code), *details]:
                    said = details[0] if details and isinstance(details[0], str) else ""
                    return Failure(name, code[:50], said[:255])
    return _garbled(raw, "the frame is no call, result or error")


def write_frame(frame: Frame) -> str:
    if isinstance(frame, Failure):
        return orjson.dumps([MessageType.CallError, *frame, {}]).decode()
    kind = MessageType.Call if isinstance(frame, Call) else MessageType.CallResult
    return orjson.dumps([kind, *frame]).decode()


def _garbled(raw: bytes, reason: str) -> Garbled:
    head = _HEAD.match(raw)
    return Garbled(reason, head[2].decode(), head[1] == b"2") if head else Garbled(reason)


def _is_too_deep(document: object) -> bool:
    level = [document] if isinstance(document, list | dict) else []
    for _ in range(MAX_DEPTH):
        level = [
            child
            for parent in level
            for child in (parent.values() if isinstance(parent, dict) else parent)
            if type(child) is dict or type(child) is list
        ]
        if not level:
            return False
    return True

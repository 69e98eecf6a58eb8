"""The shapes of incoming payloads. Whatever does not fit is `Rejected`, naming the field."""

import difflib
import re
from typing import Annotated, Any, Required, TypeVar

import numpy as np
import orjson
from pydantic import ConfigDict, Field, PlainValidator, TypeAdapter, ValidationError, with_config
from typing_extensions import TypedDict

from gridflockd.control.base.inputs import (
    MAX_PRIORITY,
    Confirmation,
    Registration,
    Rejected,
    Wish,
    shown,
)
from gridflockd.control.base.names import MAX_NAME_LENGTH
from gridflockd.control.base.times import LATEST_S, parse_time

MAX_DEVICE_BYTES = 16 * 1024
MAX_BULK_BYTES = 1024 * 1024
MAX_DEPTH = 8
MAX_WINDOWS = 64


_Time = Annotated[float, PlainValidator(parse_time)]
_Amount = Annotated[float, Field(ge=0)]
_Percent = Annotated[float, Field(ge=0, le=100)]
_SessionId = Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)]
_CLOSED = ConfigDict(strict=True, allow_inf_nan=False, extra="forbid")
_Shape = TypeVar("_Shape")


@with_config(_CLOSED)
class _Window(TypedDict):
    start: _Time
    end: _Time


@with_config(_CLOSED)
class _Register(TypedDict, total=False):
    energy_kwh: _Amount | None
    power_kw: Required[Annotated[float, Field(ge=0.001)]]
    departure: _Time | None
    arrival: _Time | None
    windows: Annotated[list[_Window], Field(min_length=1, max_length=MAX_WINDOWS)] | None
    min_power_kw: _Amount | None
    site: Annotated[str, Field(max_length=MAX_NAME_LENGTH)] | None
    priority: Annotated[float, Field(ge=-MAX_PRIORITY, le=MAX_PRIORITY, multiple_of=1)] | None
    efficiency: Annotated[float, Field(ge=0.1, le=1)] | None
    driver: Annotated[str, Field(min_length=1, max_length=MAX_NAME_LENGTH)] | None
    departure_guessed: bool | None
    reserve_kwh: _Amount | None
    precondition_minutes: Annotated[float, Field(ge=0, le=1440)] | None
    capacity_kwh: Annotated[float, Field(gt=0)] | None
    soc_percent: _Percent | None
    target_soc_percent: _Percent | None
    phases: Annotated[list[str], Field(min_length=1, max_length=3)] | None
    confirms: bool | None
    energy_guessed: bool | None
    discharge_kw: _Amount | None
    min_soc_percent: _Percent | None
    wear_per_kwh: Annotated[float, Field(ge=0, le=1e6)] | None
    session_id: _SessionId | None
    sent_at: _Time | None


@with_config(_CLOSED)
class _Unregister(TypedDict, total=False):
    session_id: _SessionId | None
    sent_at: _Time | None


@with_config(_CLOSED)
class _Confirm(TypedDict, total=False):
    sequence: Annotated[int, Field(ge=0)] | None
    fault: Annotated[str, Field(min_length=1)] | None
    reserve_kw: _Amount | None


@with_config(_CLOSED)
class _Wish(TypedDict, total=False):
    departure: _Time | None
    energy_kwh: _Amount | None
    charge_now: bool | None
    session_id: _SessionId | None


_WISH = TypeAdapter(_Wish)
_CONFIRM = TypeAdapter(_Confirm)
_REGISTER = TypeAdapter(_Register)
_UNREGISTER = TypeAdapter(_Unregister)
_ESCAPE = re.compile(rb"\\.", re.DOTALL)
_NOT_STRUCTURE = bytes(set(range(256)) - set(b'"[]{}'))


def decode(payload: bytes, max_bytes: int) -> Any:
    if len(payload) > max_bytes:
        raise Rejected(f"payload: {len(payload)} bytes are more than the limit of {max_bytes}")
    if payload.count(b"[") + payload.count(b"{") > MAX_DEPTH and _depth(payload) > MAX_DEPTH:
        raise Rejected(f"payload: nested more than {MAX_DEPTH} deep")
    try:
        return orjson.loads(payload.removeprefix(b"\xef\xbb\xbf"))
    except orjson.JSONDecodeError as error:
        raise Rejected(_syntax_fault(payload, error)) from None


def read_registration(document: object) -> Registration:
    fields = _validate(_REGISTER, document)
    arrival, departure = fields.get("arrival"), fields.get("departure")
    windows: tuple[tuple[float | None, float], ...]
    if listed := fields.get("windows"):
        if arrival is not None or departure is not None:
            raise Rejected("windows: give either windows or arrival and departure, not both")
        windows = tuple((window["start"], window["end"]) for window in listed)
    elif departure is None and not fields.get("discharge_kw"):
        raise Rejected("departure: is required, unless there are windows or discharge_kw")
    else:
        windows = ((arrival, LATEST_S if departure is None else departure),)
    return Registration(
        windows,
        fields.get("energy_kwh"),
        fields["power_kw"],
        fields.get("min_power_kw") or 0.0,
        fields.get("site"),
        round(fields.get("priority") or 0),
        fields.get("session_id"),
        fields.get("sent_at"),
        fields.get("efficiency"),
        driver=fields.get("driver"),
        departure_guessed=bool(fields.get("departure_guessed")),
        reserve_kwh=fields.get("reserve_kwh") or 0.0,
        precondition_minutes=fields.get("precondition_minutes") or 0.0,
        capacity_kwh=fields.get("capacity_kwh"),
        soc_percent=fields.get("soc_percent"),
        target_soc_percent=fields.get("target_soc_percent"),
        phases=tuple(fields.get("phases") or ()),
        confirms=bool(fields.get("confirms")),
        energy_guessed=bool(fields.get("energy_guessed")),
        discharge_kw=fields.get("discharge_kw") or 0.0,
        min_soc_percent=fields.get("min_soc_percent"),
        wear_per_kwh=fields.get("wear_per_kwh") or 0.0,
    )


def read_unregistration(document: object) -> tuple[str | None, float | None]:
    """The session's id and the time of sending, where given."""
    fields = _validate(_UNREGISTER, document)
    return fields.get("session_id"), fields.get("sent_at")


def read_confirmation(document: object) -> Confirmation:
    confirmation = Confirmation(**_validate(_CONFIRM, document))
    if confirmation.fault is None and confirmation.sequence is None:
        raise Rejected("sequence: is required, unless there is a fault")
    if confirmation.fault is None and confirmation.reserve_kw is not None:
        raise Rejected("reserve_kw: goes with a fault")
    return confirmation


def read_wish(document: object) -> Wish:
    wish = Wish(**_validate(_WISH, document))
    if wish._replace(session_id=None) == Wish():
        raise Rejected("payload: give departure, energy_kwh or charge_now")
    return wish


def _validate(shape: TypeAdapter[_Shape], document: object) -> _Shape:
    if not isinstance(document, dict):
        raise Rejected("payload: must be a JSON object")
    try:
        return shape.validate_python(document)
    except ValidationError as error:
        faults = error.errors(include_url=False, include_input=False, include_context=False)
        raise Rejected("; ".join(_explain(fault) for fault in faults[:4])) from None


def _explain(fault: Any) -> str:
    steps = (f"[{step}]" if isinstance(step, int) else f".{shown(step)}" for step in fault["loc"])
    field = "".join(steps).removeprefix(".")
    if fault["type"] == "missing":
        return f"{field}: is required"
    if fault["type"] == "extra_forbidden":
        nearest = difflib.get_close_matches(field, _Register.__annotations__, 1)
        hint = f" (did you mean {nearest[0]}?)" if nearest and nearest[0] != field else ""
        return f"{field}: is not a known field{hint}"
    text = fault["msg"].removeprefix("Value error, ")
    return f"{field}: " + re.sub(r"^\w+ should", "must", text)


def _syntax_fault(payload: bytes, error: orjson.JSONDecodeError) -> str:
    """Many encoders write NaN and Infinity, which JSON lacks. Name the field that holds one."""
    unfit = re.search(rb'"(\w{1,40})"\s*:\s*-?(NaN|Infinity|\d[\d.]{0,30}[eE]\+?\d{3})', payload)
    if unfit:
        return f"{unfit[1].decode()}: must be a finite number"
    return f"payload: is not valid JSON ({error.msg})"


def _depth(payload: bytes) -> int:
    structure = _ESCAPE.sub(b"", payload).translate(None, _NOT_STRUCTURE)
    marks = np.frombuffer(structure, dtype=np.uint8)
    outside_strings = np.cumsum(marks == ord('"')) % 2 == 0
    steps = np.isin(marks, list(b"[{")).astype(np.int64) - np.isin(marks, list(b"]}"))
    return int(np.cumsum(steps * outside_strings).max(initial=0))

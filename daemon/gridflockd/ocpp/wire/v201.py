"""OCPP 2.0.1."""

from ocpp.v201.enums import Action

from gridflockd.ocpp.wire import dialect
from gridflockd.ocpp.wire.dialect import (
    Abilities,
    Authorize,
    Boot,
    Dialect,
    Event,
    Needs,
    Order,
    Profile,
    Progress,
    Status,
    Step,
    connector_number,
)
from gridflockd.ocpp.wire.frames import Answer, Call, Payload, Result
from gridflockd.ocpp.wire.samples import read_samples
from gridflockd.ocpp.wire.values import (
    moment,
    number,
    past_moment,
    positive,
    table,
    tables,
    text,
    whole,
)

_CHARGING, _SAMPLING = "SmartChargingCtrlr", "SampledDataCtrlr"
_UNITS = (_CHARGING, "RateUnit")
_PERIODS = (_CHARGING, "PeriodsPerSchedule")
_STACK_LEVEL = (_CHARGING, "ProfileStackLevel")
_MEASURANDS = (_SAMPLING, "TxUpdatedMeasurands")
INTERVAL = (_SAMPLING, "TxUpdatedInterval")

_STEPS = {"started": Step.START, "ended": Step.STOP}


class V201(Dialect):
    version = "2.0.1"
    actions = frozenset(Action)
    format_error = "FormatViolation"
    connector_key = "evseId"
    verdict_key = "idTokenInfo"

    def read(self, call: Call, now: float) -> Event | None:
        get = call.payload.get
        match call.action:
            case Action.boot_notification:
                station, names = table(get("chargingStation")), ("vendorName", "model")
                return Boot(*(text(station.get(name)) for name in (*names, "firmwareVersion")))
            case Action.status_notification:
                return Status(
                    connector_number(get("evseId")),
                    connector_number(get("connectorId")),
                    text(get("connectorStatus")) or "",
                    past_moment(get("timestamp"), now),
                )
            case Action.authorize:
                return Authorize(_tag(call.payload))
            case Action.transaction_event:
                return _progress(call.payload, now)
            case Action.meter_values:
                mark, samples = dialect.fingerprint(call.payload), get("meterValue")
                connector = connector_number(get("evseId"))
                return Progress(
                    Step.UPDATE, mark, None, connector, None, read_samples(samples, now)
                )
            case Action.notify_ev_charging_needs:
                return _needs(call.payload)
        return None

    def plain_answer(self, call: Call, now: float) -> Answer:
        if call.action == Action.notify_ev_charging_schedule:
            return Result(call.id, {"status": "Accepted"})
        return super().plain_answer(call, now)

    def receipt(self, news: Progress, transaction: str | None, allowed: bool) -> Payload:
        return self.verdict(allowed or news.step is Step.STOP) if news.tag else {}

    def ask_abilities(self) -> list[Order]:
        groups = ((_UNITS, _PERIODS, _STACK_LEVEL), (_MEASURANDS, INTERVAL))
        return [
            (Action.get_variables, {"getVariableData": [_variable(name) for name in group]})
            for group in groups
        ]

    def read_abilities(self, answer: Payload, abilities: Abilities) -> None:
        for entry in tables(answer.get("getVariableResult")):
            name = str(table(entry.get("variable")).get("name")).lower()
            if (value := text(entry.get("attributeValue"), dialect.MAX_SETTING)) is None:
                continue
            if name == _UNITS[1].lower():
                units = {unit.strip() for unit in value.upper().split(",")}
                abilities.unit = "W" if "W" in units and "A" not in units else "A"
            elif name == _PERIODS[1].lower():
                abilities.periods = whole(value) or abilities.periods
            elif name == _STACK_LEVEL[1].lower():
                abilities.stack_level = whole(value) or 0
            elif name == _MEASURANDS[1].lower():
                abilities.measurands = value
            elif name == INTERVAL[1].lower():
                abilities.interval_s = whole(value)

    def set_measurands(self, measurands: str) -> Order:
        return _set(_MEASURANDS, measurands)

    def set_interval(self, seconds: int) -> Order:
        return _set(INTERVAL, str(seconds))

    def set_profile(self, profile: Profile) -> Order:
        body = {
            "id": profile.id,
            **({"transactionId": profile.transaction} if profile.transaction else {}),
            **dialect.heading_of(profile),
            "chargingSchedule": [{"id": profile.id, **dialect.schedule_of(profile)}],
        }
        return Action.set_charging_profile, {"evseId": profile.connector, "chargingProfile": body}

    def trigger_boot(self) -> Order:
        return Action.trigger_message, {"requestedMessage": Action.boot_notification}

    def trigger_reading(self, connector: int) -> Order:
        wanted = {"requestedMessage": Action.transaction_event, "evse": {"id": connector}}
        return Action.trigger_message, wanted

    def is_accepted(self, answer: Answer | None) -> bool:
        payload = answer.payload if isinstance(answer, Result) else {}
        results = [each.get("attributeStatus") for each in tables(payload.get("setVariableResult"))]
        return str(results[0] if results else payload.get("status")).lower() == "accepted"


def _variable(name: tuple[str, str]) -> Payload:
    return {"component": {"name": name[0]}, "variable": {"name": name[1]}}


def _set(name: tuple[str, str], value: str) -> Order:
    return Action.set_variables, {"setVariableData": [{"attributeValue": value, **_variable(name)}]}


def _tag(payload: Payload) -> str | None:
    return text(table(payload.get("idToken")).get("idToken"))


def _progress(payload: Payload, now: float) -> Progress:
    info, evse = table(payload.get("transactionInfo")), table(payload.get("evse"))
    step = _STEPS.get(str(payload.get("eventType")).lower(), Step.UPDATE)
    samples = read_samples(payload.get("meterValue"), now)
    registers = [each.register_kwh for each in samples if each.register_kwh is not None]
    return Progress(
        step,
        dialect.fingerprint(payload | {"offline": None}),
        text(info.get("transactionId")),
        connector_number(evse.get("id")),
        past_moment(payload.get("timestamp"), now),
        samples,
        _tag(payload),
        registers[0] if registers and step is Step.START else None,
        connector_number(evse.get("connectorId")),
        text(info.get("chargingState")),
    )


def _needs(payload: Payload) -> Needs:
    needs = table(payload.get("chargingNeeds"))
    alternating, direct = (table(needs.get(f"{kind}ChargingParameters")) for kind in ("ac", "dc"))
    energy_wh = number((direct or alternating).get("energyAmount"))
    capacity_wh, soc = positive(direct.get("evEnergyCapacity")), number(direct.get("stateOfCharge"))
    if energy_wh is None and capacity_wh and soc is not None:
        energy_wh = capacity_wh * ((positive(direct.get("fullSoC")) or 100) - soc) / 100
    max_w = positive(direct.get("evMaxPower"))
    return Needs(
        connector_number(payload.get("evseId")),
        moment(needs.get("departureTime")),
        None if energy_wh is None else max(energy_wh, 0) / 1000,
        positive(alternating.get("evMaxCurrent")),
        max_w and max_w / 1000,
        bool(direct) or needs.get("requestedEnergyTransfer") == "DC",
        whole(positive(payload.get("maxScheduleTuples"))),
    )

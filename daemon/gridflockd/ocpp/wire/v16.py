"""OCPP 1.6."""

from ocpp.v16.enums import Action, ConfigurationKey

from gridflockd.ocpp.wire import dialect
from gridflockd.ocpp.wire.dialect import (
    Abilities,
    Authorize,
    Boot,
    Dialect,
    Event,
    Order,
    Profile,
    Progress,
    Status,
    Step,
    connector_number,
)
from gridflockd.ocpp.wire.frames import Answer, Call, Payload, Result
from gridflockd.ocpp.wire.samples import read_samples
from gridflockd.ocpp.wire.values import number, past_moment, tables, text, whole

_UNITS = ConfigurationKey.charging_schedule_allowed_charging_rate_unit
_PERIODS = ConfigurationKey.charging_schedule_max_periods
_STACK_LEVEL = ConfigurationKey.charge_profile_max_stack_level
_MEASURANDS = ConfigurationKey.meter_values_sampled_data
INTERVAL = ConfigurationKey.meter_value_sample_interval

_STEPS: dict[str, Step] = {
    Action.start_transaction: Step.START,
    Action.meter_values: Step.UPDATE,
    Action.stop_transaction: Step.STOP,
}


class V16(Dialect):
    version = "1.6"
    actions = frozenset(Action)
    format_error = "FormationViolation"
    connector_key = "connectorId"
    verdict_key = "idTagInfo"

    def read(self, call: Call, now: float) -> Event | None:
        get = call.payload.get
        match call.action:
            case Action.boot_notification:
                names = ("chargePointVendor", "chargePointModel", "firmwareVersion")
                return Boot(*(text(get(name)) for name in names))
            case Action.status_notification:
                connector, at = connector_number(get("connectorId")), get("timestamp")
                return Status(connector, None, text(get("status")) or "", past_moment(at, now))
            case Action.authorize:
                return Authorize(text(get("idTag")))
        return _progress(call, now) if call.action in _STEPS else None

    def receipt(self, news: Progress, transaction: str | None, allowed: bool) -> Payload:
        if news.step is Step.START:
            return {"transactionId": whole(transaction) or 0, **self.verdict(allowed)}
        return self.verdict(True) if news.tag else {}

    def ask_abilities(self) -> list[Order]:
        keys = [_UNITS, _PERIODS, _STACK_LEVEL, _MEASURANDS, INTERVAL]
        return [(Action.get_configuration, {"key": keys})]

    def read_abilities(self, answer: Payload, abilities: Abilities) -> None:
        entries = tables(answer.get("configurationKey"))
        said = {str(entry.get("key")).lower(): entry.get("value") for entry in entries}
        units = {unit.strip()[:1] for unit in str(said.get(_UNITS.lower())).lower().split(",")}
        abilities.unit = "W" if units & {"p", "w"} and not units & {"c", "a"} else "A"
        abilities.periods = whole(said.get(_PERIODS.lower())) or abilities.periods
        abilities.stack_level = whole(said.get(_STACK_LEVEL.lower())) or 0
        abilities.measurands = text(said.get(_MEASURANDS.lower()), dialect.MAX_SETTING)
        abilities.interval_s = whole(said.get(INTERVAL.lower()))

    def set_measurands(self, measurands: str) -> Order:
        return Action.change_configuration, {"key": _MEASURANDS, "value": measurands}

    def set_interval(self, seconds: int) -> Order:
        return Action.change_configuration, {"key": INTERVAL, "value": str(seconds)}

    def set_profile(self, profile: Profile) -> Order:
        transaction = whole(profile.transaction)
        body = {
            "chargingProfileId": profile.id,
            **({} if transaction is None else {"transactionId": transaction}),
            **dialect.heading_of(profile),
            "chargingSchedule": dialect.schedule_of(profile),
        }
        payload = {"connectorId": profile.connector, "csChargingProfiles": body}
        return Action.set_charging_profile, payload

    def trigger_boot(self) -> Order:
        return Action.trigger_message, {"requestedMessage": Action.boot_notification}

    def trigger_reading(self, connector: int) -> Order:
        wanted = {"requestedMessage": Action.meter_values, "connectorId": connector}
        return Action.trigger_message, wanted

    def is_accepted(self, answer: Answer | None) -> bool:
        status = answer.payload.get("status") if isinstance(answer, Result) else None
        return str(status).lower() == "accepted"


def _progress(call: Call, now: float) -> Progress:
    """An id of 0 or less is one that the station made up while it was offline."""
    get, step = call.payload.get, _STEPS[call.action]
    transaction = whole(get("transactionId"))
    register_wh = number(get("meterStart" if step is Step.START else "meterStop"))
    return Progress(
        step,
        dialect.fingerprint(call.action, call.payload),
        str(transaction) if transaction and transaction > 0 and step is not Step.START else None,
        connector_number(get("connectorId")),
        past_moment(get("timestamp"), now),
        read_samples(get("meterValue") or get("transactionData"), now),
        text(get("idTag")),
        register_wh / 1000 if register_wh is not None and register_wh >= 0 else None,
    )

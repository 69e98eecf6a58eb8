"""Transaction messages become transactions, once each, however often and late they come."""

import logging

from gridflockd.ocpp.station import demand
from gridflockd.ocpp.station.context import NEVER, Context
from gridflockd.ocpp.station.meter import Meter
from gridflockd.ocpp.station.obedience import judge
from gridflockd.ocpp.station.state import Session, Transaction
from gridflockd.ocpp.wire.dialect import MAX_CONNECTORS, Progress, Status, Step, fingerprint

log = logging.getLogger(__name__)

# A station that comes back often reports its status before the stop that it had queued.
VACANT_S = 3.0
MAX_OPEN = 4 * MAX_CONNECTORS

_REMEMBERED_TRANSACTIONS = 8
_REMEMBERED_MESSAGES = 32


class OverloadError(Exception):
    """The message cannot be taken now; the station is to send it again."""


def take(context: Context, news: Progress, now: float) -> tuple[Transaction | None, bool]:
    """Returns the transaction that the message is about, and whether the message is new."""
    state = context.state
    transaction = _repeated(context, news) if news.step is Step.START else _meant(context, news)
    if news.step is Step.START and transaction:
        return transaction, False
    if news.step is not Step.START and news.fingerprint in state.heard:
        return transaction, False
    if transaction is None and (news.step is Step.START or _is_unannounced(context, news)):
        transaction = _start(context, news, now)
    state.heard = [*state.heard[1 - _REMEMBERED_MESSAGES :], news.fingerprint]
    if transaction and not transaction.stopped:
        _update(context, transaction, news, now)
    return transaction, True


def note_status(context: Context, status: Status, now: float) -> None:
    """A connector that stays Available has no transaction, whether or not the stop ever comes."""
    if status.connector is None:
        return
    running = context.state.running(status.connector)
    for transaction in running:
        if None not in (status.plug, transaction.plug) and status.plug != transaction.plug:
            return
        if status.at is not None and status.at < transaction.started_at - 1:
            return
        transaction.vacant_at = now if status.status == "Available" else None
    context.state.statuses[str(status.connector)] = status.status
    context.dirty = True


def end_vacant(context: Context, now: float) -> float:
    """Returns when to look again."""
    due = NEVER
    for transaction in context.state.running():
        if transaction.vacant_at is None:
            continue
        if now >= transaction.vacant_at + VACANT_S:
            _end(context, transaction, transaction.vacant_at)
        else:
            due = min(due, transaction.vacant_at + VACANT_S)
    return due


def _repeated(context: Context, news: Progress) -> Transaction | None:
    """Two starts can look the same where the clock is unset or no time has passed."""
    for each in reversed(context.state.transactions):
        running = each.ended_at is None
        if each.fingerprint == news.fingerprint or (running and each.id == news.id):
            lasted = news.at is not None and (each.ended_at or 0) > news.at
            return each if running or lasted or news.id else None
    return None


def _meant(context: Context, news: Progress) -> Transaction | None:
    state = context.state
    if news.id is not None:
        return state.find(news.id)
    if news.step is Step.UPDATE:
        return next(iter(state.running(news.connector)), None) if news.connector else None
    return min(
        (each for each in state.transactions if _could_stop(each, news)),
        key=lambda each: ((news.register_kwh or 0) - _register(each), -each.started_at),
        default=None,
    )


def _register(transaction: Transaction) -> float:
    return (transaction.meter.start_kwh or 0.0) + transaction.meter.energy_kwh


def _could_stop(transaction: Transaction, news: Progress) -> bool:
    """For a stop without an id. Neither the meter nor the time may run backwards."""
    meter = transaction.meter
    in_time = news.at is None or news.at >= int(meter.at or transaction.started_at)
    counted_on = news.register_kwh is None or news.register_kwh >= _register(transaction) - 0.01
    return not transaction.stopped and in_time and counted_on


def _is_unannounced(context: Context, news: Progress) -> bool:
    """A transaction that began before Gridflock did, or whose start was lost."""
    on_a_connector = news.connector is not None or context.state.version != "1.6"
    return news.id is not None and news.step is Step.UPDATE and on_a_connector


def _start(context: Context, news: Progress, now: float) -> Transaction:
    state = context.state
    closed = [each for each in state.transactions if each.session.closed]
    if len(state.transactions) - len(closed) >= MAX_OPEN:
        raise OverloadError(f"{MAX_OPEN} transactions already wait for the daemon")
    started_at = news.at or now
    transaction = Transaction(
        news.id or _made_up_id(context, news, now),
        news.fingerprint,
        0,
        started_at,
        Meter(started_at, news.register_kwh),
        Session(started_at),
        clock_doubted=news.step is Step.START and news.at is None,
    )
    forgotten = {id(each) for each in closed[:-_REMEMBERED_TRANSACTIONS]}
    state.transactions = [each for each in state.transactions if id(each) not in forgotten]
    state.transactions.append(transaction)
    demand.guess(context, transaction, [], now)
    context.record(transaction)
    return transaction


def _made_up_id(context: Context, news: Progress, now: float) -> str:
    """A start with a time gets the same id from any process, even if nothing was stored."""
    mark = fingerprint(context.id, news.fingerprint, news.at is None and now)
    number = int(mark, 16) % (2**31 - 2 * MAX_OPEN) + 1
    while context.state.find(str(number)):
        number += 1
    return str(number)


def _update(context: Context, transaction: Transaction, news: Progress, now: float) -> None:
    state, meter = context.state, transaction.meter
    if news.connector and not transaction.connector:
        for earlier in state.running(news.connector):
            _end(context, earlier, transaction.started_at)
        transaction.connector, transaction.plug = news.connector, news.plug
    if news.tag and news.step is not Step.STOP and not (transaction.tag and transaction.allowed):
        transaction.tag, transaction.demand.awaits_history = news.tag, True
        transaction.allowed = demand.is_allowed(context.settings, news.tag)
    if news.step is Step.UPDATE:
        _revive(context, transaction, news, now)
    if news.status and transaction.connector and transaction.ended_at is None:
        state.statuses[str(transaction.connector)] = news.status
    if transaction.vacant_at is not None:
        transaction.vacant_at = now
    had_soc = meter.soc_percent is not None
    for sample in news.samples:
        draw = meter.read(sample, now, context.rated_kw, context.volts)
        if draw and transaction.ended_at is None and news.step is not Step.STOP:
            judge(context, transaction, draw, sample, now)
    if not had_soc and meter.soc_percent is not None:
        demand.fill_battery(context, transaction)
    if news.step is Step.STOP:
        if news.register_kwh is not None:
            meter.stop(news.register_kwh, news.at or now, context.rated_kw)
        transaction.stopped = True
        _end(context, transaction, news.at or now)


def _revive(context: Context, transaction: Transaction, news: Progress, now: float) -> None:
    """A connector that was reported Available, and goes on charging, needs its room again."""
    ended_at, session = transaction.ended_at, transaction.session
    if ended_at is None or not session.closed or context.state.running(transaction.connector):
        return
    if news.id and any(each.at > ended_at + VACANT_S for each in news.samples):
        transaction.ended_at = transaction.vacant_at = None
        transaction.session = Session(now, session.part + 1, transaction.meter.energy_kwh)
        context.record(transaction)


def _end(context: Context, transaction: Transaction, at: float) -> None:
    transaction.ended_at = max(at, transaction.started_at)
    transaction.limits = []
    if not transaction.connector:
        transaction.session.closed = True
    context.record(transaction)
    log.debug("transaction ended", extra={"station": context.id, "transaction": transaction.id})

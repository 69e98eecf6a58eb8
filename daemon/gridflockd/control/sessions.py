"""The life of a session: registered, changed, and ended by its device or by the clock."""

import hashlib

import numpy as np

from gridflockd.control import energy
from gridflockd.control.agenda import Agenda
from gridflockd.control.commands import Registration, Rejected
from gridflockd.control.curves import FOREVER, HOUR_MS, KW, Ints, to_ms
from gridflockd.control.departures import Departure, Departures
from gridflockd.control.ledger import Ledger
from gridflockd.control.outbox import IDLE, Outbox
from gridflockd.control.payloads import shown
from gridflockd.control.records import Finished
from gridflockd.control.settings import Settings
from gridflockd.control.signals import Signals
from gridflockd.control.table import BLANKS, ENDED, UNPLANNED, Table
from gridflockd.control.terms import Terms, agree

_SAME_ARRIVAL_MS = 120_000
_EARLY_READING_MS = 600_000
_PER_SESSION = (
    *("sent_ms", "missed_kwh", "metered_kwh", "asked_kwh", "asked_h", "read_ms", "register_kwh"),
    *("stray_kwh", "leap_kwh", "measured_kw", "drift_kwh", "trial_asked_kwh", "trial_drawn_kwh"),
    *("trial_h", "cap_mw", "uptake", "cadence_ms", "quiet_ms", "target", "shortfall_kwh"),
    "probing",
)


class Sessions:
    def __init__(
        self,
        settings: Settings,
        table: Table,
        signals: Signals,
        ledger: Ledger,
        outbox: Outbox,
        agenda: Agenda,
    ) -> None:
        self._settings = settings
        self._table = table
        self._signals = signals
        self._ledger = ledger
        self._outbox = outbox
        self._agenda = agenda
        self._prefixes = {name: kept.device_prefix for name, kept in settings.gateways.items()}
        self._kept_prefixes = tuple(self._prefixes.values())
        self.departures = Departures(settings.max_devices, durable=table.durable)
        self.finished: list[Finished] = []
        self.due_ms = FOREVER
        self.id_seed = 0.0

    def find(self, device: str, gateway: str | None) -> int | None:
        """The row of a device's live session. Raises Rejected if it is not the sender's."""
        row = self._table.row_of.get(device)
        if row is None:
            return None
        if self._table.gateway[row] != gateway:
            raise Rejected("id: belongs to another gateway or device until its session has ended")
        return row if self._table.stage[row] >= UNPLANNED else None

    def register(
        self, device: str, wish: Registration, now: int, gateway: str | None, *, retained: bool
    ) -> str:
        """Start or change a session, and return its id. Raises Rejected."""
        table = self._table
        self._check_prefix(device, gateway)
        row = self.find(device, gateway)
        continued = row if row is not None and self._continues(row, wish, now) else None
        arrival = now if continued is None else min(table.arrival_ms.item(continued), now)
        terms = agree(wish, self._settings, self._signals.tree, arrival, now)
        self._check_news(device, row, wish, terms, retained=retained)
        if continued is None:
            row = self._start(device, row, wish, now)
            table.gateway[row] = gateway
            table.floor_ms[row] = max(
                table.floor_ms.item(row), min(terms.windows[0][0], now) - _EARLY_READING_MS
            )
        else:
            row = continued
        if wish.sent_at is not None and table.sent_ms[row] != to_ms(wish.sent_at):
            table.sent_ms[row] = to_ms(wish.sent_at)
            table.touch(row)
        if continued is None or terms != self._terms(row):
            self._adopt(row, terms, now)
        return table.session_id[row]

    def unregister(
        self, row: int, session_id: str | None, sent_at: float | None, now: int, *, retained: bool
    ) -> None:
        table = self._table
        if session_id not in (None, table.session_id[row]):
            raise Rejected(f"session_id: {shown(str(session_id))} is not the current session")
        started = table.sent_ms.item(row) or table.registered_ms.item(row) - _SAME_ARRIVAL_MS
        if sent_at is not None and to_ms(sent_at) < started:
            raise Rejected("sent_at: is older than the current session's registration")
        if retained and session_id is None and sent_at is None:
            raise Rejected("session_id: a retained message needs this or sent_at to end a session")
        sent = max(table.sent_ms.item(row), 0 if sent_at is None else to_ms(sent_at) - 1)
        departure = Departure(table.session_id[row], sent, now, table.departure_ms.item(row))
        self.departures.add(table.device[row], departure)
        self._end(np.array([row]), now)

    def tick(self, now: int) -> None:
        if now < self.due_ms:
            return
        table = self._table
        rows = (table.closes_ms <= now).nonzero()[0]
        if self._settings.overstay_hours:
            rows = self._let_overstay(rows, now)
        if len(rows):
            self._end(rows, now)
        self.due_ms = int(table.closes_ms.min(initial=FOREVER))

    def end_served_overstays(self, now: int) -> None:
        table = self._table
        rows = (table.live() & (table.missed_kwh > 0)).nonzero()[0]
        if len(rows := rows[energy.remaining_kwh(table, rows, now) < energy.NEGLIGIBLE_KWH]):
            self._end(rows, now)

    def _check_prefix(self, device: str, gateway: str | None) -> None:
        prefix = None if gateway is None else self._prefixes.get(gateway)
        if prefix is not None and not device.startswith(prefix):
            raise Rejected(f"id: this gateway's devices must start with {prefix}")
        if prefix is None and device.startswith(self._kept_prefixes):
            raise Rejected("id: is kept for a gateway")

    def _continues(self, row: int, wish: Registration, now: int) -> bool:
        """Without a session id, only a later arrival or a past departure means another car."""
        table = self._table
        if wish.session_id is not None:
            return wish.session_id == table.session_id[row]
        starts = [to_ms(start) for start, _ in wish.windows if start is not None]
        began = max(table.arrival_ms.item(row), table.registered_ms.item(row))
        came_later = len(starts) > 0 and began < now and min(starts) > began + _SAME_ARRIVAL_MS
        return now < table.departure_ms.item(row) and not came_later

    def _check_news(
        self, device: str, row: int | None, wish: Registration, terms: Terms, *, retained: bool
    ) -> None:
        sent = FOREVER if wish.sent_at is None else to_ms(wish.sent_at)
        if row is not None:
            if sent < self._table.sent_ms[row]:
                raise Rejected("sent_at: is older than the registration that is in force")
            return
        if self._table.sessions >= self._settings.max_devices:
            raise Rejected(f"id: the fleet is full at {self._settings.max_devices} (max_devices)")
        if left := self.departures.of.get(device):
            if sent <= left.sent_ms:
                raise Rejected("sent_at: is older than the end of the device's last session")
            same = wish.session_id in (None, left.session_id)
            if retained and same and sent == FOREVER and terms.windows[-1][1] == left.departure_ms:
                raise Rejected("session_id: this retained registration's session has ended")

    def _start(self, device: str, replaced: int | None, wish: Registration, now: int) -> int:
        table = self._table
        if replaced is not None:
            self._end(np.array([replaced]), now)
        row = table.row_of.get(device)
        if row is None:
            row = table.add(device)
            if left := self.departures.of.get(device):
                table.floor_ms[row] = left.ended_ms
        else:
            self._reuse(row, now)
        self.departures.discard(device)
        table.sessions += 1
        table.registered_ms[row] = table.counted_ms[row] = now
        made_up = hashlib.blake2s(f"{self.id_seed:.6f} {device}".encode(), digest_size=6)
        table.session_id[row] = wish.session_id or made_up.hexdigest()
        return row

    def _reuse(self, row: int, now: int) -> None:
        """The device still holds its last setpoint, so that part of the row stays."""
        table, rows = self._table, np.array([row])
        energy.count(table, rows, now)
        for name in _PER_SESSION:
            getattr(table, name)[row] = BLANKS[name]
        table.floor_ms[row] = now

    def _terms(self, row: int) -> Terms:
        table = self._table
        stay = [[table.arrival_ms.item(row), table.departure_ms.item(row), 0]]
        facts = (getattr(table, name).item(row) for name in Terms._fields[:-1])
        return Terms._make([*facts, table.arena.load_one(table.windows.item(row)) or stay])

    def _adopt(self, row: int, terms: Terms, now: int) -> None:
        table, windows = self._table, terms.windows
        if table.batch[row] and (table.node[row] != terms.node or table.silent[row]):
            self._agenda.devices_left(np.array([row]))
            with self._ledger.changing(np.array([row]), now):
                table.node[row], table.silent[row], table.doubt[row] = terms.node, False, 0
            self._agenda.room_changed(terms.node)
        if table.rated_mw[row] != terms.rated_mw or table.min_mw[row] != terms.min_mw:
            table.cap_mw[row], table.uptake[row], table.probing[row] = 0, 1.0, False
        table.node[row], table.priority[row] = terms.node, terms.priority
        table.energy_kwh[row], table.efficiency[row] = terms.energy_kwh, terms.efficiency
        table.rated_mw[row], table.min_mw[row] = terms.rated_mw, terms.min_mw
        table.arrival_ms[row] = windows[0][0]
        table.departure_ms[row] = table.closes_ms[row] = windows[-1][1]
        table.windows[row] = table.arena.store_one(windows if len(windows) > 1 else [])
        table.stage[row], table.urgency[row], table.missed_kwh[row] = UNPLANNED, IDLE, 0
        table.untold[row] = True
        table.revise(row)
        table.touch(row)
        self.due_ms = min(self.due_ms, windows[-1][1])
        self._agenda.device_changed(row)

    def _let_overstay(self, rows: Ints, now: int) -> Ints:
        """Keep on the devices that are short at their departure; return the others."""
        table = self._table
        remaining = energy.remaining_kwh(table, rows, now)
        closes = table.departure_ms[rows] + round(self._settings.overstay_hours * HOUR_MS)
        staying = (remaining >= energy.NEGLIGIBLE_KWH) & (closes > now) & ~table.silent[rows]
        late = rows[staying]
        table.closes_ms[late], table.missed_kwh[late] = closes[staying], remaining[staying]
        table.revise(late)
        table.touch_all(late)
        self._agenda.devices_changed(late)
        return rows[~staying]

    def _end(self, rows: Ints, now: int) -> None:
        table = self._table
        drawn = energy.drawn_kwh(table, rows, now)
        missed = table.missed_kwh[rows]
        shortfall = np.where(missed > 0, missed, energy.remaining_kwh(table, rows, now))
        shortfall[shortfall < energy.NEGLIGIBLE_KWH] = 0
        figures = np.array(
            [
                table.arrival_ms[rows] / 1000,
                table.departure_ms[rows] / 1000,
                np.minimum(table.closes_ms[rows], now) / 1000,
                table.energy_kwh[rows],
                drawn * table.efficiency[rows],
                drawn,
                shortfall,
                table.rated_mw[rows] / KW,
            ]
        )
        name = self._signals.tree.name
        facts = zip(rows.tolist(), table.node[rows].tolist(), figures.T.tolist(), strict=True)
        self.finished += [
            Finished(table.device[row], table.session_id[row], name(node), *numbers)
            for row, node, numbers in facts
        ]
        table.stage[rows], table.shortfall_kwh[rows] = ENDED, shortfall
        table.target[rows] = table.fallback_mw[rows] = 0
        table.closes_ms[rows] = table.quiet_ms[rows] = FOREVER
        table.measured_kw[rows] = -1
        table.sessions -= len(rows)
        table.revise(rows)
        table.touch_all(rows)
        self._agenda.devices_left(rows)
        self._outbox.mark(rows, now)

"""The life of a session: registered, changed, and ended by its device or by the clock."""

import hashlib

import numpy as np

from gridflockd.control.base.curves import FOREVER, HOUR_MS, KW, Ints, set_back, to_ms
from gridflockd.control.base.inputs import Registration, Rejected, Wish, shown
from gridflockd.control.base.outputs import Finished
from gridflockd.control.base.settings import Settings
from gridflockd.control.fleet import charge, energy
from gridflockd.control.fleet.columns import CLEARED, ENDED, UNPLANNED
from gridflockd.control.fleet.ended import EndedSession, EndedSessions
from gridflockd.control.fleet.habits import Habits
from gridflockd.control.fleet.pending import PendingChanges
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.intake import car_model, endings, readings, wishes
from gridflockd.control.intake.meters import Meters
from gridflockd.control.intake.registration import CheckedRegistration, check_registration
from gridflockd.control.planning import adoption
from gridflockd.control.setpoints.allowances import Allowances
from gridflockd.control.setpoints.queue import SetpointQueue
from gridflockd.control.signals.signals import Signals

_SAME_ARRIVAL_MS = 120_000
_EARLY_READING_MS = 600_000


class Sessions:
    def __init__(
        self,
        settings: Settings,
        table: DeviceTable,
        signals: Signals,
        allowances: Allowances,
        queue: SetpointQueue,
        pending: PendingChanges,
        meters: Meters,
    ) -> None:
        self._settings = settings
        self._table = table
        self._signals = signals
        self._allowances = allowances
        self._queue = queue
        self._pending = pending
        self._meters = meters
        self._prefixes = {name: kept.device_prefix for name, kept in settings.gateways.items()}
        self._kept_prefixes = tuple(self._prefixes.values())
        self.ended = EndedSessions(settings.max_devices, durable=table.durable)
        self.habits = Habits(settings.max_devices, durable=table.durable)
        self.finished: list[Finished] = []
        self.due_ms = FOREVER
        self.id_seed = 0.0

    def find(self, device: str, gateway: str | None) -> int | None:
        """The row of a device's live session. Raises Rejected if it is not the sender's."""
        row = self._table.row_of.get(device)
        if row is None or self._table.stage[row] == CLEARED:
            return None
        if self._table.gateway[row] != gateway:
            raise Rejected("id: belongs to another gateway or device until its session has ended")
        return row if self._table.stage[row] >= UNPLANNED else None

    def register(
        self,
        device: str,
        registration: Registration,
        now: int,
        gateway: str | None,
        *,
        retained: bool,
    ) -> str:
        """Start or change a session, and return its id. Raises Rejected."""
        table = self._table
        self._check_prefix(device, gateway)
        if registration.confirms and gateway is None:
            raise Rejected("confirms: only a gateway can confirm setpoints")
        row = self.find(device, gateway)
        continued = row if row is not None and self._continues(row, registration, now) else None
        arrival = now if continued is None else min(table.arrival_ms.item(continued), now)
        checked = check_registration(registration, self._settings, self._signals.tree, arrival, now)
        self._check_news(device, row, registration, checked, retained=retained)
        if continued is None:
            row = self._start(device, row, registration, now)
            table.gateway[row] = gateway
            table.floor_ms[row] = max(
                table.floor_ms.item(row), min(checked.windows[0][0], now) - _EARLY_READING_MS
            )
            if registration.confirms:  # Such a gateway may be catching up on several sessions.
                table.floor_ms[row] = min(table.floor_ms.item(row), checked.windows[0][0])
        else:
            row = continued
            checked = self._with_stored_energy(row, checked, now)
            checked = wishes.uphold(table, row, self._in_force(row), checked, registration)
        if registration.sent_at is not None and table.sent_ms[row] != to_ms(registration.sent_at):
            table.sent_ms[row] = to_ms(registration.sent_at)
            table.touch(row)
        if continued is None or checked != self._in_force(row):
            self._enter(row, checked, now)
        return table.session_id[row]

    def wish(self, device: str, wish: Wish, now: int) -> str:
        """Change a session, whoever registered it, and return its id. Raises Rejected."""
        table = self._table
        row = table.row_of.get(device)
        if row is None or table.stage[row] < UNPLANNED:
            raise Rejected("id: has no session")
        if charge.is_stationary(table, row):
            raise Rejected(
                "id: is a stationary battery, which has no departure or energy to change"
            )
        in_force = self._in_force(row)
        if (granted := wishes.grant(table, row, in_force, wish, self._settings, now)) != in_force:
            self._enter(row, granted, now)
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
        left = EndedSession(table.session_id[row], sent, now, table.departure_ms.item(row))
        self.ended.add(table.device[row], left)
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

    def restored(self) -> None:
        self.due_ms = 0

    def step_back(self, rows: Ints, before: int, now: int) -> None:
        table = self._table
        table.floor_ms[rows] = set_back(table.floor_ms[rows], before - now)
        table.sent_ms[rows] = set_back(table.sent_ms[rows], before - now)

    def _check_prefix(self, device: str, gateway: str | None) -> None:
        prefix = None if gateway is None else self._prefixes.get(gateway)
        if prefix is not None and not device.startswith(prefix):
            raise Rejected(f"id: this gateway's devices must start with {prefix}")
        if prefix is None and device.startswith(self._kept_prefixes):
            raise Rejected("id: is kept for a gateway")

    def _continues(self, row: int, registration: Registration, now: int) -> bool:
        """Without a session id, only a later arrival or a past departure means another car.

        A battery is accounted for in another way, so becoming or ceasing to be one starts afresh.
        """
        table = self._table
        if bool(registration.discharge_kw) != bool(table.discharge_milliwatt.item(row)):
            return False
        if registration.session_id is not None:
            return registration.session_id == table.session_id[row]
        starts = [to_ms(start) for start, _ in registration.windows if start is not None]
        began = max(table.arrival_ms.item(row), table.registered_ms.item(row))
        came_later = len(starts) > 0 and began < now and min(starts) > began + _SAME_ARRIVAL_MS
        return now < table.departure_ms.item(row) and not came_later

    def _check_news(
        self,
        device: str,
        row: int | None,
        registration: Registration,
        checked: CheckedRegistration,
        *,
        retained: bool,
    ) -> None:
        sent = FOREVER if registration.sent_at is None else to_ms(registration.sent_at)
        if row is not None:
            if sent < self._table.sent_ms[row]:
                raise Rejected("sent_at: is older than the registration that is in force")
            return
        if self._table.sessions >= self._settings.max_devices:
            raise Rejected(f"id: the fleet is full at {self._settings.max_devices} (max_devices)")
        if left := self.ended.of.get(device):
            if sent <= left.sent_ms:
                raise Rejected("sent_at: is older than the end of the device's last session")
            same = registration.session_id in (None, left.session_id)
            if (
                retained
                and same
                and sent == FOREVER
                and checked.windows[-1][1] == left.departure_ms
            ):
                raise Rejected("session_id: this retained registration's session has ended")

    def _start(
        self, device: str, replaced: int | None, registration: Registration, now: int
    ) -> int:
        table = self._table
        if replaced is not None:
            self._end(np.array([replaced]), now)
        row = table.row_of.get(device)
        if row is None:
            row = table.add(device)
            if left := self.ended.of.get(device):
                table.floor_ms[row] = left.ended_ms
        else:
            self._reuse(row, now)
        self.ended.discard(device)
        table.sessions += 1
        table.registered_ms[row] = now
        energy.count_from(table, row, now)
        made_up = hashlib.blake2s(f"{self.id_seed:.6f} {device}".encode(), digest_size=6)
        table.session_id[row] = registration.session_id or made_up.hexdigest()
        return row

    def _reuse(self, row: int, now: int) -> None:
        table, rows = self._table, np.array([row])
        energy.count(table, rows, now)
        table.reset(row)
        table.floor_ms[row] = now

    def _with_stored_energy(
        self, row: int, checked: CheckedRegistration, now: int
    ) -> CheckedRegistration:
        """A new state of charge includes what has been stored so far; a repeated one does not."""
        table = self._table
        if checked.soc_percent != table.soc_percent[row]:
            table.soc_stored_kwh[row] = energy.delivered_kwh(table, np.array([row]), now).item()
            readings.forget_charge(table, row)
        if checked.target_soc_percent < 0 or charge.is_stationary(table, row):
            return checked
        energy_kwh = checked.energy_kwh + table.soc_stored_kwh.item(row)
        return checked._replace(energy_kwh=max(energy_kwh, 0.0))

    def _in_force(self, row: int) -> CheckedRegistration:
        table = self._table
        stay = [[table.arrival_ms.item(row), table.departure_ms.item(row), 0]]
        facts = (getattr(table, name).item(row) for name in CheckedRegistration._fields[:-1])
        return CheckedRegistration._make(
            [*facts, table.pieces.load_one(table.windows.item(row)) or stay]
        )

    def _enter(self, row: int, checked: CheckedRegistration, now: int) -> None:
        table, windows = self._table, checked.windows
        rerated = table.rated_milliwatt[row] != checked.rated_milliwatt
        moved = table.node[row] != checked.node or table.wiring[row] != checked.wiring
        # The rating decides how a device that names no phases is taken to load the lines.
        moved |= rerated and self._signals.tree.has_lines
        if table.batch[row] and (moved or table.silent[row]):
            self._pending.devices_left(np.array([row]))
            with self._allowances.changing(np.array([row]), now):
                table.node[row], table.wiring[row] = checked.node, checked.wiring
                table.rated_milliwatt[row] = checked.rated_milliwatt
            self._queue.regain_contact(np.array([row]), now)
            self._pending.room_changed(checked.node)
        if rerated or table.min_milliwatt[row] != checked.min_milliwatt:
            car_model.forget(table, row)
        told_anew = checked.soc_percent >= 0 and table.soc_percent[row] != checked.soc_percent
        if moved and table.has_batteries:
            self._queue.discharges.withdraw(np.array([row]))
        for name, value in zip(checked._fields[:-1], checked, strict=False):
            getattr(table, name)[row] = value
        if checked.discharge_milliwatt:
            table.has_batteries = True
            energy.count(table, np.array([row]), now)
            if told_anew:
                charge.correct(table, row, checked.soc_percent / 100 * checked.capacity_kwh)
        table.arrival_ms[row] = windows[0][0]
        table.departure_ms[row] = table.closes_ms[row] = windows[-1][1]
        table.windows[row] = table.pieces.store_one(windows if len(windows) > 1 else [])
        table.missed_kwh[row] = 0
        car_model.rouse(table, row)
        endings.set_margin(table, self.habits, self._signals.tree, row)
        table.set_stage(row, UNPLANNED)
        self._queue.await_plan(row)
        table.revise(row)
        table.touch(row)
        self.due_ms = min(self.due_ms, windows[-1][1])
        self._pending.device_changed(row)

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
        self._pending.devices_changed(late)
        return rows[~staying]

    def _end(self, rows: Ints, now: int) -> None:
        table = self._table
        self._queue.discharges.withdraw(rows)
        cars = ~charge.is_stationary(table, rows)
        endings.learn(table, self.habits, self._signals.tree, rows[cars], now)
        energy.book(table, rows, now)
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
                energy.delivered_kwh(table, rows, now),
                drawn,
                shortfall,
                table.rated_milliwatt[rows] / KW,
            ]
        )
        name = self._signals.tree.name
        columns = (rows[cars], table.node[rows[cars]], figures.T[cars])
        facts = zip(*(column.tolist() for column in columns), strict=True)
        self.finished += [
            Finished(table.device[row], table.session_id[row], name(node), *numbers)
            for row, node, numbers in facts
        ]
        table.set_stage(rows, ENDED)
        table.closes_ms[rows] = FOREVER
        adoption.withdraw(table, rows, shortfall)
        self._meters.stop(rows)
        table.sessions -= len(rows)
        table.revise(rows)
        table.touch_all(rows)
        self._pending.devices_left(rows)
        self._queue.mark(rows, now)

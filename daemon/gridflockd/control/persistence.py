"""The controller's state as records, and back.

This is the stored format, which every later release must read. Fields that have their blank value
are left out, and fields that a release does not know are ignored.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from gridflockd.control.base.curves import Ints
from gridflockd.control.base.outputs import Record
from gridflockd.control.base.settings import Settings
from gridflockd.control.base.sites import SiteTree
from gridflockd.control.fleet.columns import (
    CLEARED,
    COLUMNS,
    ENDED,
    PIECES,
    STORED,
    UNPLANNED,
    columns_with,
)
from gridflockd.control.fleet.ended import EndedSession, EndedSessions
from gridflockd.control.fleet.habits import Ending, Habits
from gridflockd.control.fleet.history import History
from gridflockd.control.fleet.table import DeviceTable
from gridflockd.control.intake.signal_updates import SignalUpdates
from gridflockd.control.metering.ledger import Ledger
from gridflockd.control.metering.main_meters import MainMeters
from gridflockd.control.planning import adoption
from gridflockd.control.planning.adoption import LatestPlan
from gridflockd.control.setpoints.queue import SetpointQueue
from gridflockd.control.signals.intervals import Intervals
from gridflockd.control.signals.signals import Signals
from gridflockd.control.views.fleet import Views

_STORED = {column.stored_as or name: name for name, column in columns_with(STORED).items()}
_LISTS = {key: name for key, name in _STORED.items() if PIECES in COLUMNS[name].use}
_NUMBERS = {key: name for key, name in _STORED.items() if key not in _LISTS}


@dataclass
class Persistence:
    settings: Settings
    table: DeviceTable
    signals: Signals
    signal_updates: SignalUpdates
    ended: EndedSessions
    habits: Habits
    queue: SetpointQueue
    latest: LatestPlan
    history: History
    meters: MainMeters
    ledger: Ledger
    views: Views

    def __post_init__(self) -> None:
        self._saved_memo = self._memo()

    @property
    def unsaved(self) -> int:
        owners = (
            self.table,
            self.ended,
            self.habits,
            self.signal_updates,
            self.history,
            self.meters,
            self.ledger,
        )
        return sum(len(owner.unsaved) for owner in owners)

    def take_changes(self) -> list[Record]:
        names, self.signal_updates.unsaved = self.signal_updates.unsaved, set()
        records = _device_records(self.table, self.signals.tree)
        records += _departure_records(self.ended)
        records += _habit_records(self.habits)
        records += _signal_records(self.signals, names)
        records += self.history.take_records()
        records += self.meters.take_records() + self.ledger.take_records()
        if (memo := self._memo()) != self._saved_memo:
            self._saved_memo = memo
            records.append(Record("planner", "memo", memo))
        return records

    def restore(self, records: Iterable[Record]) -> None:
        table, signals = self.table, self.signals
        for kind, key, value in records:
            if value is None:
                continue
            if kind == "device":
                row = _restore_device(table, signals.tree, key, value)
                self.queue.batches = max(self.queue.batches, value.get("batch", 0))
                if value["site"] not in signals.tree.node_of:
                    self.views.note_lost_site(value["site"], table.departure_ms.item(row))
            elif kind == "departure":
                _restore_departure(self.ended, key, value)
            elif kind == "habit":
                self.habits.restore(key, [Ending(*ending[:2]) for ending in value["endings"]])
            elif kind == "signal" and self.settings.signal_units(key):
                _restore_signal(signals, key, value)
            elif kind == "slot":
                self.history.restore(value)
            elif kind == "meter":
                self.meters.restore(key, value)
            elif kind == "month":
                self.ledger.restore(key, value)
            elif kind == "planner":
                self.latest.plan_id = value["plan_id"]
                self.ledger.restore_peak(value["peak_month"], value["peak_kw"])

    def _memo(self) -> dict[str, Any]:
        return {
            "plan_id": self.latest.plan_id,
            "peak_kw": self.ledger.measured_peak_kw.item(-1),
            "peak_month": self.ledger.month,
        }


def _device_records(table: DeviceTable, tree: SiteTree) -> list[Record]:
    """The devices that have changed since the last call."""
    devices, table.unsaved = table.unsaved, set()
    records = [Record("device", device, None) for device in devices if device not in table.row_of]
    present = [table.row_of[device] for device in devices if device in table.row_of]
    if not present:
        return records
    rows = np.array(present)
    values: list[dict[str, Any]] = [
        {
            "session_id": table.session_id[row],
            "gateway": table.gateway[row],
            "site": tree.name(node),
        }
        for row, node in zip(present, table.node[rows].tolist(), strict=True)
    ]
    for key, name in _NUMBERS.items():
        for index, value in _not_blank(table, name, rows):
            values[index][key] = value
    for key, name in _LISTS.items():
        for index, pieces in _lists(table, getattr(table, name)[rows]):
            values[index][key] = pieces
    keys = (table.device[row] for row in present)
    return records + [Record("device", *item) for item in zip(keys, values, strict=True)]


def _not_blank(table: DeviceTable, name: str, rows: Ints) -> Iterator[tuple[int, Any]]:
    column = getattr(table, name)[rows]
    blank = COLUMNS[name].blank
    index = (column != blank if blank == blank else column == column).nonzero()[0]  # NaN is blank.
    return zip(index.tolist(), column[index].tolist(), strict=True)


def _lists(table: DeviceTable, handles: Ints) -> Iterator[tuple[int, list[tuple[int, int, int]]]]:
    pieces = table.pieces.load(handles)
    flat = list(zip(pieces.start.tolist(), pieces.end.tolist(), pieces.power.tolist(), strict=True))
    bounds = [0, *pieces.counts(len(handles)).cumsum().tolist()]
    return ((k, flat[bounds[k] : bounds[k + 1]]) for k in handles.nonzero()[0].tolist())


def _restore_device(table: DeviceTable, tree: SiteTree, device: str, value: dict[str, Any]) -> int:
    """What the device holds becomes its plan, until there is a new one."""
    row = table.add(device)
    columns = vars(table)
    for key, number in value.items():
        if key in _NUMBERS:
            columns[_NUMBERS[key]][row] = number
        elif key in _LISTS:
            columns[_LISTS[key]][row] = table.pieces.store_one(number)
    table.session_id[row], table.gateway[row] = value["session_id"], value["gateway"]
    table.node[row] = tree.node_of.get(value["site"], tree.root)
    table.has_batteries |= "discharge_milliwatt" in value or "feed_held" in value
    table.shortfall_kwh[row] = table.told_shortfall_kwh[row]
    if value["stage"] >= UNPLANNED:
        table.sessions += 1
        adoption.keep_held(table, row)
        if table.untold[row]:
            table.stage[row], table.dirty[row] = UNPLANNED, True
    elif value["stage"] == CLEARED:
        table.stage[row] = ENDED
    return row


def _departure_records(ended: EndedSessions) -> list[Record]:
    devices, ended.unsaved = ended.unsaved, set()
    found = ((device, ended.of.get(device)) for device in devices)
    return [Record("departure", device, left._asdict() if left else None) for device, left in found]


def _restore_departure(ended: EndedSessions, device: str, value: dict[str, Any]) -> None:
    ended.add(device, EndedSession(*(value[name] for name in EndedSession._fields)))
    ended.unsaved.discard(device)


def _habit_records(habits: Habits) -> list[Record]:
    keys, habits.unsaved = habits.unsaved, set()
    found = ((key, list(map(list, habits.of.get(key, ())))) for key in keys)
    return [Record("habit", key, {"endings": each} if each else None) for key, each in found]


def _signal_records(signals: Signals, names: Iterable[str]) -> list[Record]:
    found = ((name, signals.known.get(name)) for name in names)
    return [Record("signal", name, _as_lists(known) if known else None) for name, known in found]


def _as_lists(known: Intervals) -> dict[str, Any]:
    return {key: column.tolist() for key, column in known._asdict().items()}


def _restore_signal(signals: Signals, name: str, value: dict[str, Any]) -> None:
    columns = (np.array(value[key], dtype=np.float64) for key in Intervals._fields)
    signals.replace(name, Intervals(*columns))

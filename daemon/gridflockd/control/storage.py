"""The controller's state as records, and back.

This is the stored format, which every later release must read. Fields that have their blank value
are left out, and fields that a release does not know are ignored.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from gridflockd.control.curves import Ints
from gridflockd.control.departures import Departure, Departures
from gridflockd.control.feeds import Intervals
from gridflockd.control.records import Record
from gridflockd.control.signals import Signals
from gridflockd.control.table import BLANKS, CLEARED, ENDED, UNPLANNED, Table
from gridflockd.control.tree import Tree

_NUMBERS = (
    *("stage", "registered_ms", "sent_ms", "arrival_ms", "departure_ms", "closes_ms"),
    *("energy_kwh", "efficiency", "rated_mw", "min_mw", "priority", "missed_kwh"),
    *("metered_kwh", "asked_kwh", "asked_h", "counted_ms"),
    *("read_ms", "floor_ms", "register_kwh", "stray_kwh", "leap_kwh", "measured_kw"),
    *("trial_asked_kwh", "trial_drawn_kwh", "trial_h", "cap_mw", "capped_ms", "uptake"),
    *("cadence_ms", "silent", "plan_id", "valid_ms", "held_fallback_mw", "told_mw"),
    *("told_shortfall_kwh", "steady_ms", "switched_ms", "batch", "untold", "probing"),
)
_LISTS = ("windows", "held", "doubt")
_KNOWN = frozenset(_NUMBERS)


def device_records(table: Table, tree: Tree) -> list[Record]:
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
    for name in _NUMBERS:
        for index, value in _not_blank(table, name, rows):
            values[index][name] = value
    for name in _LISTS:
        for index, pieces in _lists(table, getattr(table, name)[rows]):
            values[index][name] = pieces
    keys = (table.device[row] for row in present)
    return records + [Record("device", *item) for item in zip(keys, values, strict=True)]


def _not_blank(table: Table, name: str, rows: Ints) -> Iterator[tuple[int, Any]]:
    column = getattr(table, name)[rows]
    index = (column != BLANKS[name]).nonzero()[0]
    return zip(index.tolist(), column[index].tolist(), strict=True)


def _lists(table: Table, handles: Ints) -> Iterator[tuple[int, list[tuple[int, int, int]]]]:
    pieces = table.arena.load(handles)
    flat = list(zip(pieces.start.tolist(), pieces.end.tolist(), pieces.power.tolist(), strict=True))
    bounds = [0, *pieces.counts(len(handles)).cumsum().tolist()]
    return ((k, flat[bounds[k] : bounds[k + 1]]) for k in handles.nonzero()[0].tolist())


def restore_device(table: Table, tree: Tree, device: str, value: dict[str, Any]) -> int:
    """What the device holds becomes its plan, until there is a new one."""
    row = table.add(device)
    columns = vars(table)
    for name, number in value.items():
        if name in _KNOWN:
            columns[name][row] = number
        elif name in _LISTS:
            columns[name][row] = table.arena.store_one(number)
    table.session_id[row], table.gateway[row] = value["session_id"], value["gateway"]
    table.node[row] = tree.node_of.get(value["site"], tree.root)
    table.shortfall_kwh[row] = table.told_shortfall_kwh[row]
    if value["stage"] >= UNPLANNED:
        table.sessions += 1
        table.target[row], table.fallback_mw[row] = table.held[row], table.held_fallback_mw[row]
        if table.untold[row]:
            table.stage[row], table.dirty[row] = UNPLANNED, True
    elif value["stage"] == CLEARED:
        table.stage[row] = ENDED
    return row


def departure_records(departures: Departures) -> list[Record]:
    devices, departures.unsaved = departures.unsaved, set()
    found = ((device, departures.of.get(device)) for device in devices)
    return [Record("departure", device, left._asdict() if left else None) for device, left in found]


def restore_departure(departures: Departures, device: str, value: dict[str, Any]) -> None:
    departures.add(device, Departure(*(value[name] for name in Departure._fields)))
    departures.unsaved.discard(device)


def signal_records(signals: Signals, names: Iterable[str]) -> list[Record]:
    return [
        Record("signal", name, {key: column.tolist() for key, column in known._asdict().items()})
        for name in names
        if (known := signals.known.get(name)) is not None
    ]


def restore_signal(signals: Signals, name: str, value: dict[str, Any]) -> None:
    columns = (np.array(value[key], dtype=np.float64) for key in Intervals._fields)
    signals.replace(name, Intervals(*columns))

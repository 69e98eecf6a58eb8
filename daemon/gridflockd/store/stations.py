"""What a process that serves OCPP stations reads and writes. Each write is harmless to repeat.

A station's row belongs to the process that it last connected to. Any other finds that out when it
next saves, and stores nothing of that station.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from functools import cache
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from gridflockd.store import text
from gridflockd.store.database import Database
from gridflockd.store.rows import execute_for_rows
from gridflockd.store.schema import holders, stations, transactions

HOLD_S = 15.0
HISTORY_ROWS = 20

Stay = tuple[float, float, float, bool]
"""The start, end and energy of a transaction, and whether the car fell asleep."""

_STATION_FIELDS = ("busy", "online", "troubled", "health", "state")
_TRANSACTION_FIELDS = tuple(transactions.c.keys())
_SAVE = """
    INSERT INTO stations (id, holder, saved_by, busy, online, troubled, health, state) VALUES {}
    ON CONFLICT (id) DO UPDATE SET saved_by = excluded.saved_by, busy = excluded.busy,
        online = excluded.online, troubled = excluded.troubled, health = excluded.health,
        state = excluded.state
    WHERE stations.holder = excluded.holder
"""
_CLAIM = """
    INSERT INTO stations (id, holder, busy, online, troubled) VALUES {}
    ON CONFLICT (id) DO UPDATE SET holder = excluded.holder
"""
_RECORD = f"""
    INSERT INTO transactions ({", ".join(_TRANSACTION_FIELDS)}) VALUES {{}}
    ON CONFLICT (station, id, started_at) DO UPDATE SET connector = excluded.connector,
        tag = excluded.tag, ended_at = excluded.ended_at, energy_kwh = excluded.energy_kwh,
        slept = excluded.slept
"""


class Claim(NamedTuple):
    """`is_ours` says that no other process has saved the station since this one did."""

    state: bytes | None
    is_ours: bool


class Saved(NamedTuple):
    lost: set[str]
    histories: dict[str, list[Stay]]
    claims: dict[str, Claim]


def spell(name: str) -> str:
    """In a form that a database in any encoding can hold."""
    return text.spell(name, ascii_only=True)


def is_held() -> sa.ColumnElement[bool]:
    """Whether a station's holder is alive."""
    return stations.c.holder.in_(sa.select(holders.c.id).where(holders.c.expires_at > time.time()))


class StationStore:
    """The database as one holder sees it. Every method blocks."""

    def __init__(self, database: Database, holder: str) -> None:
        self._database = database
        self._holder = holder
        insert = postgresql.insert if database.is_postgres else sqlite.insert
        alive = insert(holders)
        self._alive = alive.on_conflict_do_update(
            index_elements=[holders.c.id], set_={"expires_at": alive.excluded.expires_at}
        )

    def save(
        self,
        rows: Sequence[dict[str, Any]],
        changed: Iterable[dict[str, Any]],
        tags: Collection[str],
        claimed: Collection[str],
    ) -> Saved:
        """Store stations and their transactions, look up tags, and then claim stations."""
        with self._database.transaction() as connection:
            self._stay_alive(connection)
            lost = self._save_stations(connection, rows)
            kept = (_spelt(row) for row in changed if row["station"] not in lost)
            execute_for_rows(connection, _RECORD, list({row[:3]: row for row in kept}.values()))
            return Saved(lost, _histories(connection, tags), self._take(connection, claimed))

    def adopt(self, known: Collection[str]) -> dict[str, Claim]:
        """Claim the stations that a dead process has left with work to do."""
        with self._database.transaction() as connection:
            self._stay_alive(connection)
            query = sa.select(stations.c.id).where(stations.c.busy, ~is_held())
            left = map(text.read, connection.scalars(query.with_for_update(skip_locked=True)))
            return self._take(connection, [name for name in left if name in known])

    def prune(self, ended_before: float) -> None:
        with self._database.transaction() as connection:
            connection.execute(sa.delete(holders).where(holders.c.expires_at < time.time()))
            connection.execute(
                sa.delete(transactions).where(transactions.c.ended_at < ended_before)
            )

    def resign(self) -> None:
        with self._database.transaction() as connection:
            connection.execute(sa.delete(holders).where(holders.c.id == self._holder))

    def _stay_alive(self, connection: sa.Connection) -> None:
        """First in each transaction, as SQLite waits for its lock only if nothing has been read."""
        connection.execute(self._alive, {"id": self._holder, "expires_at": time.time() + HOLD_S})

    def _save_stations(self, connection: sa.Connection, rows: Sequence[dict[str, Any]]) -> set[str]:
        """Returns those that are another's. Postgres locks their rows too, so that stays true."""
        if not rows:
            return set()
        values = sorted(
            (spell(row["id"]), self._holder, self._holder, *(row[name] for name in _STATION_FIELDS))
            for row in rows
        )
        execute_for_rows(connection, _SAVE, values)
        named = stations.c.id.in_([key for key, *_ in values])
        query = sa.select(stations.c.id).where(named, stations.c.holder != self._holder)
        return set(map(text.read, connection.scalars(query)))

    def _take(self, connection: sa.Connection, names: Collection[str]) -> dict[str, Claim]:
        if not names:
            return {}
        keys = sorted(map(spell, names))
        execute_for_rows(
            connection, _CLAIM, [(key, self._holder, False, False, False) for key in keys]
        )
        query = sa.select(stations.c.id, stations.c.state, stations.c.saved_by)
        return {
            text.read(key): Claim(state, saved_by in (None, self._holder))
            for key, state, saved_by in connection.execute(query.where(stations.c.id.in_(keys)))
        }


def _spelt(row: dict[str, Any]) -> tuple[Any, ...]:
    values = (row[name] for name in _TRANSACTION_FIELDS)
    return tuple(spell(value) if isinstance(value, str) else value for value in values)


@cache
def _latest_finished() -> sa.Executable:
    """Built once, since that takes longer than to run it."""
    row = transactions.c
    age = sa.func.row_number().over(partition_by=row.tag, order_by=row.ended_at.desc())
    finished = (
        sa.select(
            row.tag, row.started_at, row.ended_at, row.energy_kwh, row.slept, age.label("age")
        )
        .where(row.tag.in_(sa.bindparam("tags", expanding=True)), row.ended_at.is_not(None))
        .subquery()
    )
    return sa.select(finished).where(finished.c.age <= HISTORY_ROWS)


def _histories(connection: sa.Connection, tags: Collection[str]) -> dict[str, list[Stay]]:
    """Each tag's latest finished transactions."""
    found: dict[str, list[Stay]] = defaultdict(list)
    if not tags:
        return found
    latest = connection.execute(_latest_finished(), {"tags": [spell(tag) for tag in tags]})
    for tag, started_at, ended_at, energy_kwh, slept, _ in latest:
        found[text.read(tag)].append((started_at, ended_at, energy_kwh, slept))
    return found

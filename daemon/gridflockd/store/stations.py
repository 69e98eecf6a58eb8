"""What a process that serves OCPP stations reads and writes. Each write is harmless to repeat.

A station's row belongs to the process that it last connected to. Any other finds that out when it
next saves, and stores nothing of that station.
"""

import time
from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from gridflockd.store import text
from gridflockd.store.database import Database
from gridflockd.store.schema import holders, stations, transactions

HOLD_S = 15.0
HISTORY_ROWS = 20

Stay = tuple[float, float, float, bool]
"""The start, end and energy of a transaction, and whether the car fell asleep."""

_SAVE = sa.update(stations).where(stations.c.id == sa.bindparam("key"))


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
        self._claim = insert(stations).on_conflict_do_update(
            index_elements=[stations.c.id], set_={"holder": holder}
        )
        alive = insert(holders)
        self._alive = alive.on_conflict_do_update(
            index_elements=[holders.c.id], set_={"expires_at": alive.excluded.expires_at}
        )
        put = insert(transactions)
        self._put = put.on_conflict_do_update(
            index_elements=list(transactions.primary_key),
            set_={
                each.name: put.excluded[each.name]
                for each in transactions.c
                if not each.primary_key
            },
        )

    def save(
        self,
        rows: Sequence[dict[str, Any]],
        ended: Iterable[dict[str, Any]],
        tags: Collection[str],
        claimed: Collection[str],
    ) -> Saved:
        """Store stations and their transactions, look up tags, and then claim stations."""
        with self._database.transaction() as connection:
            self._stay_alive(connection)
            held = self._save_stations(connection, rows)
            if kept := [_spelt(row) for row in ended if row["station"] in held]:
                connection.execute(self._put, kept)
            lost = {row["id"] for row in rows} - held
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
        if not rows:
            return set()
        named = stations.c.id.in_([spell(row["id"]) for row in rows])
        query = sa.select(stations.c.id).where(named, stations.c.holder == self._holder)
        held = set(map(text.read, connection.scalars(query.with_for_update())))
        values = [
            {name: value for name, value in row.items() if name != "id"}
            | {"key": spell(row["id"]), "saved_by": self._holder}
            for row in rows
            if row["id"] in held
        ]
        if values:
            connection.execute(_SAVE, values)
        return held

    def _take(self, connection: sa.Connection, names: Collection[str]) -> dict[str, Claim]:
        if not names:
            return {}
        keys = sorted(map(spell, names))
        new = {"holder": self._holder, "busy": False, "online": False, "troubled": False}
        connection.execute(self._claim, [{"id": key, **new} for key in keys])
        query = sa.select(stations.c.id, stations.c.state, stations.c.saved_by)
        return {
            text.read(key): Claim(state, saved_by in (None, self._holder))
            for key, state, saved_by in connection.execute(query.where(stations.c.id.in_(keys)))
        }


def _spelt(row: dict[str, Any]) -> dict[str, Any]:
    return {name: spell(value) if isinstance(value, str) else value for name, value in row.items()}


def _histories(connection: sa.Connection, tags: Collection[str]) -> dict[str, list[Stay]]:
    """Each tag's latest finished transactions."""
    found: dict[str, list[Stay]] = defaultdict(list)
    if not tags:
        return found
    row = transactions.c
    age = sa.func.row_number().over(partition_by=row.tag, order_by=row.ended_at.desc())
    finished = (
        sa.select(
            row.tag, row.started_at, row.ended_at, row.energy_kwh, row.slept, age.label("age")
        )
        .where(row.tag.in_([spell(tag) for tag in tags]), row.ended_at.is_not(None))
        .subquery()
    )
    latest = sa.select(finished).where(finished.c.age <= HISTORY_ROWS)
    for tag, started_at, ended_at, energy_kwh, slept, _ in connection.execute(latest):
        found[text.read(tag)].append((started_at, ended_at, energy_kwh, slept))
    return found

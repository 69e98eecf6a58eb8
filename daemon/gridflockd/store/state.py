"""What a leader reads and writes. Each write is fenced, and harmless to repeat.

A write must be repeatable because a connection can break after the commit and before its answer.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from gridflockd.control.base.outputs import Finished, Record
from gridflockd.store import text
from gridflockd.store.database import DEADLINE_S, LONG_DEADLINE_S, Database
from gridflockd.store.lease import fence
from gridflockd.store.rows import execute_for_rows
from gridflockd.store.schema import history, journal, records

CHUNK_ROWS = 5_000
_FEWEST_ROWS_PER_SECOND = 500

# Records are the bulk of all writes, so they go to the driver directly: Postgres takes whole
# columns in one statement, and SQLite takes many rows.
_UPSERT = "ON CONFLICT (kind, key) DO UPDATE SET value = excluded.value"
_PUT_ROWS = f"INSERT INTO records (kind, key, value) VALUES {{}} {_UPSERT}"
_DELETE_ROWS = "DELETE FROM records WHERE (kind, key) IN (SELECT * FROM (VALUES {}))"
_PUT_COLUMNS = (
    "INSERT INTO records (kind, key, value)"
    f" SELECT * FROM unnest(%b::text[], %b::text[], %b::text[]) {_UPSERT}"
)
_DELETE_COLUMNS = (
    "DELETE FROM records WHERE (kind, key) IN (SELECT * FROM unnest(%b::text[], %b::text[]))"
)


class Store:
    """The database as the leader of one epoch sees it. Every method blocks."""

    def __init__(self, database: Database, epoch: int) -> None:
        self._database = database
        self._epoch = epoch
        self._old_spellings: dict[tuple[str, str], str] = {}
        """Keys that are stored in another form than they would be now. They keep it."""
        insert = postgresql.insert if database.is_postgres else sqlite.insert
        batch = insert(journal)
        self._append = batch.on_conflict_do_update(
            index_elements=[journal.c.id], set_={"received_at": batch.excluded.received_at}
        )
        self._remember = insert(history).on_conflict_do_nothing()

    def append(self, number: int, received_at: float, messages: bytes) -> None:
        """Commit one batch to the journal."""
        with self._database.transaction() as connection:
            fence(connection, self._epoch)
            row = {"id": number, "received_at": received_at, "messages": messages}
            connection.execute(self._append, row)

    def checkpoint(
        self, through_batch: int, changes: Iterable[Record], finished: dict[int, Finished]
    ) -> None:
        """Replace the journal up to `through_batch` by its effects, all or nothing."""
        puts, deletes = [], []
        ascii_only = not self._database.is_unicode
        for kind, key, value in changes:
            stored = self._old_spellings.get((kind, key)) or text.spell(key, ascii_only=ascii_only)
            if value is None:
                deletes.append((kind, stored))
            else:
                puts.append((kind, stored, text.spell_json(value, ascii_only=ascii_only)))
        rows = [
            {"id": number}
            | {name: _storable(field, ascii_only) for name, field in session._asdict().items()}
            for number, session in finished.items()
        ]
        seconds = DEADLINE_S + (len(puts) + len(deletes) + len(rows)) / _FEWEST_ROWS_PER_SECOND
        with self._database.transaction(seconds) as connection:
            fence(connection, self._epoch)
            self._write(connection, _PUT_ROWS, _PUT_COLUMNS, puts)
            self._write(connection, _DELETE_ROWS, _DELETE_COLUMNS, deletes)
            if rows:
                connection.execute(self._remember, rows)
            connection.execute(sa.delete(journal).where(journal.c.id <= through_batch))

    def prune(self, ended_before: float) -> bool:
        """Delete one chunk of old history, and say whether more may be left."""
        old = sa.select(history.c.id).where(history.c.ended_at < ended_before).limit(CHUNK_ROWS)
        with self._database.transaction() as connection:
            fence(connection, self._epoch)
            deleted = connection.execute(sa.delete(history).where(history.c.id.in_(old)))
            return deleted.rowcount == CHUNK_ROWS

    def read_records(self) -> Iterator[list[Record]]:
        query = sa.select(records).execution_options(yield_per=CHUNK_ROWS)
        ascii_only = not self._database.is_unicode
        with self._database.transaction(LONG_DEADLINE_S) as connection:
            for rows in connection.execute(query).partitions():
                chunk = []
                for kind, stored, value in rows:
                    key = text.read(stored)
                    if text.spell(key, ascii_only=ascii_only) != stored:
                        self._old_spellings[kind, key] = stored
                    chunk.append(Record(kind, key, text.read_json(value)))
                yield chunk

    def read_journal(self) -> list[tuple[int, float, bytes]]:
        with self._database.transaction(LONG_DEADLINE_S) as connection:
            rows = connection.execute(sa.select(journal).order_by(journal.c.id))
            return [(number, received_at, messages) for number, received_at, messages in rows]

    def last_finished(self) -> int:
        with self._database.transaction() as connection:
            return int(connection.scalar(sa.select(sa.func.max(history.c.id))) or 0)

    def read_history(self, through: int, ended_since: float) -> dict[int, Finished]:
        """One chunk of finished sessions by number, from `through` downwards."""
        query = (
            sa.select(history.c.id, *(history.c[field] for field in Finished._fields))
            .where(history.c.id <= through, history.c.ended_at >= ended_since)
            .order_by(history.c.id.desc())
            .limit(CHUNK_ROWS)
        )
        with self._database.transaction() as connection:
            return {row[0]: Finished(*map(_restored, row[1:])) for row in connection.execute(query)}

    def _write(
        self,
        connection: sa.Connection,
        by_rows: str,
        by_columns: str,
        rows: Sequence[tuple[str, ...]],
    ) -> None:
        for start in range(0, len(rows), CHUNK_ROWS):
            chunk = list(rows[start : start + CHUNK_ROWS])
            if self._database.is_postgres:
                connection.exec_driver_sql(by_columns, tuple(map(list, zip(*chunk, strict=True))))
            else:
                execute_for_rows(connection, by_rows, chunk)


def _storable(field: Any, ascii_only: bool) -> Any:
    """SQLite would take NaN for NULL, and refuse the row."""
    if isinstance(field, str):
        return text.spell(field, ascii_only=ascii_only)
    return 0.0 if isinstance(field, float) and math.isnan(field) else field


def _restored(field: Any) -> Any:
    return text.read(field) if isinstance(field, str) else field

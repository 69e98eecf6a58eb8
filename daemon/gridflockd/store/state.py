"""What a leader reads and writes. Each write is fenced, and harmless to repeat.

A write must be repeatable because a connection can break after the commit and before its answer.
"""

from collections.abc import Iterable, Iterator, Sequence

import orjson
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from gridflockd.control.base.outputs import Finished, Record
from gridflockd.store.database import Database
from gridflockd.store.lease import fence
from gridflockd.store.schema import history, journal, records

CHUNK_ROWS = 5_000

# Records are the bulk of all writes, so they go to the driver directly: Postgres takes whole
# columns in one statement, and SQLite takes plain tuples.
_UPSERT = "ON CONFLICT (kind, key) DO UPDATE SET value = excluded.value"
_PUT_ROWS = f"INSERT INTO records (kind, key, value) VALUES (?, ?, ?) {_UPSERT}"
_DELETE_ROWS = "DELETE FROM records WHERE kind = ? AND key = ?"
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
        for kind, key, value in changes:
            if value is None:
                deletes.append((kind, key))
            else:
                puts.append((kind, key, orjson.dumps(value).decode()))
        with self._database.transaction() as connection:
            fence(connection, self._epoch)
            self._write(connection, _PUT_ROWS, _PUT_COLUMNS, puts)
            self._write(connection, _DELETE_ROWS, _DELETE_COLUMNS, deletes)
            if finished:
                rows = [{"id": number, **row._asdict()} for number, row in finished.items()]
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
        with self._database.transaction() as connection:
            for rows in connection.execute(query).partitions():
                yield [Record(kind, key, orjson.loads(value)) for kind, key, value in rows]

    def read_journal(self) -> list[tuple[int, float, bytes]]:
        with self._database.transaction() as connection:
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
            return {row[0]: Finished(*row[1:]) for row in connection.execute(query)}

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
                connection.exec_driver_sql(by_rows, chunk)

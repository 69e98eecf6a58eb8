"""The row that says which daemon leads. Only the database's own clock judges its expiry."""

from typing import Any

import sqlalchemy as sa

from gridflockd.store import text
from gridflockd.store.database import Database
from gridflockd.store.schema import lease

_POSTGRES_NOW: sa.ColumnElement[Any] = sa.literal_column("extract(epoch FROM clock_timestamp())")

# A leader that was paused inside a transaction would hold its locks for as long as it sleeps.
_END_STALE_WRITERS = sa.text(
    """
    SELECT pg_terminate_backend(pid) FROM pg_locks
    WHERE relation = 'lease'::regclass AND mode IN ('RowShareLock', 'RowExclusiveLock')
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
      AND pid <> pg_backend_pid()
    """
)
_HOLD_EPOCH = (
    sa.select(lease.c.epoch)
    .where(lease.c.epoch == sa.bindparam("held"))
    .with_for_update(read=True, key_share=True)
)
# SQLite waits for another writer, such as the OCPP gateway, only if nothing has been read yet.
_HOLD_FILE = (
    sa.update(lease)
    .where(lease.c.epoch == sa.bindparam("held"))
    .values(holder=lease.c.holder)
    .returning(lease.c.epoch)
)


class FencedError(Exception):
    """Another daemon has taken the lease; this one must write and publish nothing more."""


def acquire(database: Database, holder: str, seconds: float) -> int | None:
    """Take the lease if it is free, and return the new epoch.

    On SQLite it is always free, because the caller has sole use of the file.
    """
    holder = text.spell(holder, ascii_only=True)
    take = sa.update(lease).values(epoch=lease.c.epoch + 1, holder=holder).returning(lease.c.epoch)
    with database.transaction() as connection:
        if database.is_postgres:
            expired = lease.c.expires_at <= _POSTGRES_NOW
            if not connection.scalar(sa.select(expired)):
                return None
            connection.execute(_END_STALE_WRITERS)
            take = take.where(expired).values(expires_at=_POSTGRES_NOW + seconds)
        epoch: int | None = connection.scalar(take)
    return epoch


def extend(database: Database, epoch: int, seconds: float) -> None:
    """Let a Postgres lease end `seconds` from now. Zero hands it over at once."""
    renewal = sa.update(lease).where(lease.c.epoch == epoch)
    with database.transaction() as connection:
        if not connection.execute(renewal.values(expires_at=_POSTGRES_NOW + seconds)).rowcount:
            raise FencedError


def fence(connection: sa.Connection, epoch: int) -> None:
    """Make sure that `epoch` leads, and goes on leading until this transaction ends."""
    hold = _HOLD_FILE if connection.dialect.name == "sqlite" else _HOLD_EPOCH
    if connection.scalar(hold, {"held": epoch}) is None:
        raise FencedError

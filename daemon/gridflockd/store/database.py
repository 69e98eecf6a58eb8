"""Connections to SQLite or Postgres, and errors that are safe to show."""

import contextlib
import fcntl
import functools
import os
import socket
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import sqlalchemy as sa

from gridflockd.errors import ConfigError, StartError

# Without these, a connection to a server that has vanished blocks for a quarter of an hour.
_POSTGRES_OPTIONS = {
    "application_name": "gridflock",
    "connect_timeout": "5",
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
    "tcp_user_timeout": "10000",
}
# The server then converts to its own encoding; in SQL_ASCII the driver would return bytes.
# A prepared statement stays on one server connection, which PgBouncer hands to somebody else.
_DRIVER_OPTIONS = {"client_encoding": "UTF8", "prepare_threshold": None}
_LIMIT_STATEMENTS = sa.text("SELECT set_config('statement_timeout', :milliseconds, true)")
DEADLINE_S = 20.0
LONG_DEADLINE_S = 3600.0
_LATE_ANSWER_S = 2.0
_SQLITE_BUSY_TIMEOUT_S = 2
_SQLITE_CACHE_KB = 32 * 1024


class StoreError(Exception):
    """The database failed, and may work later. The text holds no secret and no data."""


class Database:
    """A pool of blocking connections; each transaction may come from any thread."""

    def __init__(self, url: str, password: str | None = None) -> None:
        parsed = _parse(url)
        self.is_postgres = parsed.get_backend_name() == "postgresql"
        self.path: Path | None = None
        self.password = password or parsed.password
        if self.is_postgres:
            shown = sa.URL.create("postgresql", None, None, parsed.host, parsed.port)
            self.name = f"{shown}/{parsed.database or ''}"
            parsed = parsed.set(password=self.password, query=_POSTGRES_OPTIONS | {**parsed.query})
            self._engine = sa.create_engine(
                parsed, connect_args=_DRIVER_OPTIONS, hide_parameters=True
            )
        else:
            self.path = Path(parsed.database or "").expanduser().resolve()
            self.name = str(self.path)
            self._engine = sa.create_engine(
                "sqlite://", creator=self._open_file, poolclass=sa.QueuePool, hide_parameters=True
            )
            sa.event.listen(self._engine, "begin", _begin_in_sqlite)

    @contextlib.contextmanager
    def transaction(self, seconds: float | None = None) -> Iterator[sa.Connection]:
        """On Postgres it fails after about `seconds`. SQLite's waits have their own short limit."""
        seconds = seconds or DEADLINE_S
        try:
            with self._engine.connect() as connection, contextlib.ExitStack() as stack:
                if self.is_postgres:
                    stack.enter_context(_cut_off_after(seconds + _LATE_ANSWER_S, connection))
                stack.enter_context(connection.begin())
                if self.is_postgres:
                    connection.execute(_LIMIT_STATEMENTS, {"milliseconds": f"{seconds * 1000:.0f}"})
                yield connection
        except sa.exc.DBAPIError as error:
            # A new connection sees a restarted server, a promoted replica or mended permissions.
            self._engine.dispose()
            cause = str(error.orig).strip().partition("\n")[0]
            raise StoreError(" ".join(cause.split())) from None

    @functools.cached_property
    def is_unicode(self) -> bool:
        """Whether text may hold any letter. SQL_ASCII stores the bytes of UTF-8 unread."""
        if not self.is_postgres:
            return True
        with self.transaction() as connection:
            return connection.scalar(sa.text("SHOW server_encoding")) in ("UTF8", "SQL_ASCII")

    @contextlib.contextmanager
    def sole_use(self) -> Iterator[None]:
        """Keep other daemons off a SQLite file. The lock ends with the process, however it ends."""
        if self.path is None:
            yield
            return
        try:
            lock = os.open(f"{self.path}.lock", os.O_RDONLY | os.O_CREAT, 0o644)
        except OSError as error:
            raise StartError(
                f"cannot write in {self.path.parent}: {error.strerror}."
                " Point --database at a folder that exists and that this user can write."
            ) from None
        try:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise StartError(
                    f"another Gridflock daemon is already using {self.path}. Stop it, or give"
                    " this one its own --database. For a standby, share a Postgres database."
                ) from None
            yield
        finally:
            os.close(lock)

    def close(self) -> None:
        self._engine.dispose()

    def _open_file(self) -> sqlite3.Connection:
        connection = sqlite3.connect(
            self.name, _SQLITE_BUSY_TIMEOUT_S, isolation_level=None, check_same_thread=False
        )
        connection.execute("PRAGMA journal_mode = WAL")
        connection.execute("PRAGMA synchronous = FULL")  # NORMAL loses commits on a power cut.
        connection.execute(f"PRAGMA cache_size = -{_SQLITE_CACHE_KB}")
        connection.execute(f"PRAGMA journal_size_limit = {16 * 2**20}")
        return connection


@contextlib.contextmanager
def _cut_off_after(seconds: float, connection: Any) -> Iterator[None]:
    """A frozen server or proxy keeps TCP alive and never answers. Its socket is shut instead."""
    with socket.socket(fileno=os.dup(connection.connection.driver_connection.fileno())) as same:

        def shut() -> None:
            with contextlib.suppress(OSError):
                same.shutdown(socket.SHUT_RDWR)

        timer = threading.Timer(seconds, shut)
        timer.daemon = True
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()


def _begin_in_sqlite(connection: Any) -> None:
    """The driver's own transactions would leave out schema changes and reads."""
    connection.connection.driver_connection.execute("BEGIN")


def _parse(text: str) -> sa.URL:
    try:
        url = sa.make_url(text)
    except (sa.exc.ArgumentError, ValueError):
        url = sa.URL.create("unknown")
    backend = url.get_backend_name()
    # An @ after the login is part of a password that was not escaped.
    if backend in ("postgresql", "postgres") and "@" not in f"{url.host}{url.database}":
        return url.set(drivername="postgresql+psycopg")
    if backend == "sqlite" and not url.host and url.database not in (None, "", ":memory:"):
        return url
    raise ConfigError(
        "database must be sqlite:///PATH or postgresql://USER@HOST:PORT/NAME"
        " (give a password in database_password_file)"
    )

"""Brings a database up to this release's schema."""

from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.runtime.migration import MigrationContext
from alembic.script import ScriptDirectory

from gridflockd.errors import ConfigError
from gridflockd.store.database import LONG_DEADLINE_S, Database

_MIGRATIONS = Path(__file__).with_name("migrations")
_MIGRATION_LOCK = int.from_bytes(b"gridflok")


def pending_migrations(database: Database) -> int:
    """How many migrations the database lacks. One from a newer release is refused."""
    with database.transaction() as connection:
        return _pending(connection, database.name)


def migrate(database: Database) -> None:
    """Apply what is pending in one transaction, so that a crash leaves the old schema whole."""
    if not pending_migrations(database):
        return
    with database.transaction(LONG_DEADLINE_S) as connection:
        if database.is_postgres:  # Two daemons may start together.
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
        if _pending(connection, database.name):
            config = Config(attributes={"connection": connection})
            config.set_main_option("script_location", str(_MIGRATIONS).replace("%", "%%"))
            command.upgrade(config, "head")


def _pending(connection: sa.Connection, name: str) -> int:
    newest_first = [script.revision for script in ScriptDirectory(_MIGRATIONS).walk_revisions()]
    found = MigrationContext.configure(connection).get_current_heads()
    if not found:
        return len(newest_first)
    if found[0] not in newest_first:
        raise ConfigError(
            f"the database {name} comes from a newer release of Gridflock, or from another program:"
            f" its schema is {found[0]!r}, and this release knows up to {newest_first[0]!r}."
            " Upgrade Gridflock, or restore a backup from before the upgrade."
        )
    return newest_first.index(found[0])

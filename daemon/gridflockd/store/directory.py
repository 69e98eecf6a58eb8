"""What the HTTP side reads of stations and transactions, and the links that it gives drivers."""

import secrets
from collections.abc import Sequence
from typing import Any

import orjson
import sqlalchemy as sa
from sqlalchemy.dialects import postgresql, sqlite

from gridflockd.store import text
from gridflockd.store.database import Database
from gridflockd.store.schema import links, stations, transactions
from gridflockd.store.stations import is_held, spell

_SECRET_BYTES = 16


class Directory:
    """Any process may use it, leader or not. Every method blocks."""

    def __init__(self, database: Database) -> None:
        self._database = database
        insert = postgresql.insert if database.is_postgres else sqlite.insert
        self._add_link = insert(links).on_conflict_do_nothing()

    def conditions(self) -> dict[str, tuple[bool, bool]]:
        """Whether each station that has ever connected is online, and whether it has problems."""
        query = sa.select(stations.c.id, stations.c.online & is_held(), stations.c.troubled)
        with self._database.transaction() as connection:
            rows = connection.execute(query)
            return {text.read(key): (bool(online), troubled) for key, online, troubled in rows}

    def health(self, names: Sequence[str]) -> dict[str, dict[str, Any]]:
        named = stations.c.id.in_([spell(name) for name in names])
        with self._database.transaction() as connection:
            rows = connection.execute(sa.select(stations.c.id, stations.c.health).where(named))
            return {text.read(key): orjson.loads(health) for key, health in rows if health}

    def transactions(self, station: str, limit: int) -> list[dict[str, Any]]:
        """The newest first."""
        query = sa.select(transactions).where(transactions.c.station == spell(station))
        with self._database.transaction() as connection:
            rows = connection.execute(query.order_by(transactions.c.started_at.desc()).limit(limit))
            return [
                {name: text.read(v) if isinstance(v, str) else v for name, v in row.items()}
                for row in rows.mappings()
            ]

    def link(self, device: str) -> str:
        """The device's secret, which is made if it has none."""
        new = {"device": spell(device), "secret": secrets.token_urlsafe(_SECRET_BYTES)}
        with self._database.transaction() as connection:
            connection.execute(self._add_link, new)
            query = sa.select(links.c.secret).where(links.c.device == new["device"])
            return str(connection.scalar(query))

    def revoke(self, device: str) -> bool:
        with self._database.transaction() as connection:
            revoking = sa.delete(links).where(links.c.device == spell(device))
            return bool(connection.execute(revoking).rowcount)

    def device_of(self, secret: str) -> str | None:
        with self._database.transaction() as connection:
            key = connection.scalar(
                sa.select(links.c.device).where(links.c.secret == spell(secret))
            )
            return None if key is None else text.read(key)

"""The checks of `gridflock check`. Each returns what it found, or raises what is wrong.

Any further lines of what was found are warnings.
They store nothing, and are safe beside a daemon that is running.
"""

import asyncio
import os

import sqlalchemy as sa

from gridflockd.address import Address
from gridflockd.config import Config
from gridflockd.errors import PortInUseError, StartError
from gridflockd.mqtt.login import configured_broker
from gridflockd.ocpp.admission import Admission
from gridflockd.service import http, preflight
from gridflockd.service.broker_check import rehearse
from gridflockd.store.database import Database, StoreError
from gridflockd.store.migrate import pending_migrations
from gridflockd.store.schema import metadata


def check_broker(config: Config) -> str:
    broker = configured_broker(config)
    if broker is None:
        preflight.bind_for_mqtt(config).close()
        return f"embedded, and {config.embedded_broker} is free"
    version = asyncio.run(preflight.try_broker(config, broker))
    warnings = asyncio.run(rehearse(config, broker))
    secured = "with" if broker.tls else "without"
    found = f"{broker.address} relays messages in MQTT {version}, {secured} TLS"
    return "\n".join([found, *warnings])


def check_database(config: Config) -> str:
    database = Database(config.database, config.secret("database_password"))
    if path := database.path:
        if not os.access(path.parent, os.W_OK | os.X_OK):
            raise StartError(f"the folder {path.parent} is missing, or this user cannot write it")
        if not path.exists():
            return f"{path} will be created"
    try:
        pending = pending_migrations(database)
        _try_writing(database, is_current=not pending)
    except StoreError as error:
        raise preflight.unusable(database, error) from None
    finally:
        database.close()
    schema = "will be migrated at the start" if pending else "is current"
    return f"{database.name} can be written, and its schema {schema}"


def check_http(config: Config) -> str:
    needs = "a" if http.required_token(config) else "no"
    found = f"{config.http}, with {needs} token"
    try:
        http.bind(config).close()
    except PortInUseError:  # Before an upgrade, the daemon itself has it.
        return f"{found}; the port is in use now, and must be free at the start"
    return found


def check_ocpp(config: Config) -> str:
    address = Address.parse(config.ocpp or "")
    admission, stations = Admission(config, address), config.planning.stations
    secured = "with" if admission.tls else "without"
    found = [f"{address}, {secured} TLS; stations: {len(stations)}"]
    unproven = [name for name in stations if name not in admission.passwords]
    if unproven and not (address.is_loopback or config.ocpp_ca_file):
        found.append(
            f"{len(unproven)} will be refused for lack of a password, such as {unproven[0]}"
        )
    return "\n".join(found)


def _try_writing(database: Database, is_current: bool) -> None:
    with database.transaction() as connection:
        if is_current:
            for table in metadata.sorted_tables:
                nothing = sa.select(table).where(sa.false())
                connection.execute(sa.insert(table).from_select(list(table.c), nothing))
                last = list(table.c)[-1]
                connection.execute(sa.update(table).where(sa.false()).values({last: last}))
                connection.execute(sa.delete(table).where(sa.false()))
        else:
            tables = set(sa.inspect(connection).get_table_names())
            if "alembic_version" not in tables and (taken := tables & set(metadata.tables)):
                raise StoreError(f"another program has a table named {min(taken)}")
            connection.execute(sa.text("CREATE TABLE gridflock_check (id INTEGER)"))
        connection.rollback()

"""What must hold before a start. `gridflock run` and `gridflock check` share it."""

import secrets
import socket

from gridflockd.address import Address
from gridflockd.config import Config
from gridflockd.errors import StartError
from gridflockd.mqtt.broker import Broker, BrokerError
from gridflockd.mqtt.link import connect
from gridflockd.store.database import Database, StoreError


def client_id(config: Config) -> str:
    return config.client_id or config.prefix.replace("/", "-")


def bind_for_mqtt(config: Config) -> socket.socket:
    remedy = (
        f"If a broker runs there, use it with --broker mqtt://{config.embedded_broker}."
        " Otherwise choose another port, as in GRIDFLOCK_EMBEDDED_BROKER=127.0.0.1:1884."
    )
    return Address.parse(config.embedded_broker).bind("MQTT", remedy)


async def try_broker(config: Config, broker: Broker) -> str:
    """Log in twice, as the daemon will but under other ids, and return the MQTT version."""
    name = f"{client_id(config)}-{secrets.token_hex(3)}"
    try:
        async with connect(broker, f"{name}a") as first, connect(broker, f"{name}b") as link:
            if not await first.answers():
                raise StartError(
                    f"the broker at {broker.address} allows this user one connection, and the"
                    " daemon needs two. Use a listener without use_username_as_clientid."
                )
    except BrokerError as error:
        raise StartError(str(error)) from None
    return link.version


def unusable(database: Database, error: StoreError) -> StartError:
    remedy = (
        "Check that Postgres runs, that the database exists, and the user and password."
        if database.is_postgres
        else "Check the file and its permissions, or choose another with --database."
    )
    return StartError(f"cannot use the database {database.name}: {error}. {remedy}")

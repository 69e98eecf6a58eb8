"""What must hold before a start. `gridflock run` and `gridflock check` share it."""

import asyncio
import secrets
import socket

from gridflockd.address import Address
from gridflockd.config import Config
from gridflockd.errors import StartError
from gridflockd.mqtt.link import ANSWER_TIMEOUT_S, Broker, BrokerError, connect
from gridflockd.service.waiting import wait
from gridflockd.store.database import Database, StoreError


def client_id(config: Config) -> str:
    return config.client_id or config.prefix.replace("/", "-")


def bind_for_mqtt(config: Config) -> socket.socket:
    remedy = (
        f"If a broker runs there, use it with --broker mqtt://{config.embedded_broker}."
        " Otherwise choose another port, as in GRIDFLOCK_EMBEDDED_BROKER=127.0.0.1:1884."
    )
    return Address.parse(config.embedded_broker).bind("MQTT", remedy)


async def try_broker(config: Config, broker: Broker, *, echo: bool) -> str:
    """Log in twice, as the daemon will but under other ids, and return the MQTT version.

    With `echo`, also send a message and wait for it: an ACL denies in silence.
    """
    nonce = secrets.token_hex(3)
    name, topic = f"{client_id(config)}-{nonce}", f"{config.prefix}/echo/{nonce}"
    heard = asyncio.Event()
    try:
        async with (
            connect(broker, f"{name}a", on_delivery=lambda _: heard.set()) as first,
            connect(broker, f"{name}b") as link,
        ):
            if not await first.answers():
                raise StartError(
                    f"the broker at {broker.address} allows this user one connection, and the"
                    " daemon needs two. Use a listener without use_username_as_clientid."
                )
            if echo:
                await first.listen_to([topic])
                link.send(topic, b"{}", False)
                await wait(heard, ANSWER_TIMEOUT_S / 2)
    except BrokerError as error:
        raise StartError(str(error)) from None
    if echo and not heard.is_set():
        raise StartError(
            f"a message to {topic} did not come back. In the broker's ACL, let this user"
            f" read and write {config.prefix}/#."
        )
    return link.version


def unusable(database: Database, error: StoreError) -> StartError:
    remedy = (
        "Check that Postgres runs, that the database exists, and the user and password."
        if database.is_postgres
        else "Check the file and its permissions, or choose another with --database."
    )
    return StartError(f"cannot use the database {database.name}: {error}. {remedy}")

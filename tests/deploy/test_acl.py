"""The shipped Mosquitto configuration and ACL, on a real Mosquitto."""

import asyncio
import ssl

import aiomqtt
import pytest

from gridflockd import homeassistant
from support.servers import DEADLINE_S

INBOUND = ("register", "meter", "unregister")
OUTBOUND = ("ack", "setpoint")
NOT_DEVICES = ("gateway-1", "ocpp", "signals", "homeassistant")
SIGNALS = {
    *(f"gridflock/signals/{name}" for name in ("price", "demand", "carbon")),
    *(f"gridflock/sites/garage/{name}" for name in ("limit", "demand")),
}
DISCOVERY = {
    topic for topic, _ in homeassistant.discovery("homeassistant", "gridflock", ["garage"])
}
STATUS = {"gridflock/status", "gridflock/sites/garage/status"}


def topics(group, name, kinds):
    return {f"gridflock/{group}/{name}/{kind}" for kind in kinds}


EVERY_TOPIC = set().union(
    *(topics("devices", name, INBOUND + OUTBOUND) for name in ("car-a", "car-b", *NOT_DEVICES)),
    *(
        topics("gateways", name, (*INBOUND, *OUTBOUND, "sync"))
        for name in ("gateway-1", "gateway-2", "car-a")
    ),
    topics("gateways", "ocpp", (*INBOUND, *OUTBOUND, "sync", "confirm")),
    SIGNALS,
    STATUS,
    DISCOVERY,
)

# user: (may write, may read)
RIGHTS = {
    "car-a": (topics("devices", "car-a", INBOUND), topics("devices", "car-a", OUTBOUND)),
    "gateway-1": (
        topics("gateways", "gateway-1", (*INBOUND, "sync")),
        topics("gateways", "gateway-1", OUTBOUND),
    ),
    "ocpp": (
        topics("gateways", "ocpp", (*INBOUND, "sync", "confirm")),
        topics("gateways", "ocpp", OUTBOUND),
    ),
    "signals": (SIGNALS, set()),
    "homeassistant": (set(), STATUS | DISCOVERY),
    "+": (set(), set()),
}


def remote(broker, user, **options):
    login = {"username": user, "password": broker.passwords.get(user)} | options
    tls = ssl.create_default_context(cafile=broker.ca)
    return aiomqtt.Client(
        "127.0.0.1", broker.tls_port, tls_context=tls, timeout=DEADLINE_S, **login
    )


def daemon(broker, port=None, **options):
    login = {"username": "gridflockd", "password": broker.passwords["gridflockd"]} | options
    return aiomqtt.Client("127.0.0.1", port or broker.port, timeout=DEADLINE_S, **login)


async def delivered(writer, reader):
    """The topics on which a message gets from one to the other.

    A denied publish returns normally, so only the reader can tell. The broker answers the reader's
    last request after it has sent it everything before.
    """
    await reader.subscribe("#")
    for topic in EVERY_TOPIC:
        await writer.publish(topic, b"{}", qos=1)
    await reader.unsubscribe("#")
    return {(await anext(reader.messages)).topic.value for _ in range(len(reader.messages))}


@pytest.mark.parametrize("user", RIGHTS)
async def test_a_user_writes_and_reads_its_own_topics_and_no_other(broker, user):
    may_write, may_read = RIGHTS[user]
    # Naming another device as the client id must gain nothing.
    async with remote(broker, user, identifier="car-b") as client, daemon(broker) as own:
        assert await delivered(client, own) == may_write
        assert await delivered(own, client) == may_read


async def test_a_device_gets_no_retained_setpoint_but_its_own(broker):
    async with daemon(broker) as own, remote(broker, "car-a") as car:
        for name in ("car-a", "car-b"):
            await own.publish(f"gridflock/devices/{name}/setpoint", name, qos=1, retain=True)
        await car.subscribe("gridflock/devices/+/setpoint")
        await car.unsubscribe("gridflock/devices/+/setpoint")
        for name in ("car-a", "car-b"):
            await own.publish(f"gridflock/devices/{name}/setpoint", b"", qos=1, retain=True)
        assert len(car.messages) == 1
        assert (await anext(car.messages)).payload == b"car-a"


async def test_a_device_cannot_throw_the_daemon_off_by_taking_its_client_id(broker):
    async with (
        daemon(broker, identifier="gridflock-in") as own,
        remote(broker, "car-a", identifier="gridflock-in") as car,
        asyncio.timeout(DEADLINE_S),
    ):
        assert await delivered(car, own) == RIGHTS["car-a"][0]


@pytest.mark.parametrize("login", [{"username": None, "password": None}, {"password": "wrong"}])
async def test_every_listener_wants_a_password(broker, login):
    local = (daemon(broker, port, **login) for port in (broker.port, broker.container_port))
    for client in (remote(broker, "car-a", **login), *local):
        with pytest.raises(aiomqtt.MqttCodeError, match=r"(?i)not authori[sz]ed"):
            async with client:
                pass

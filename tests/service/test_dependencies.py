"""Facts about the dependencies that the service relies on, each against the real thing."""

import asyncio
import contextlib
import signal

import aiomqtt
import pytest
import sqlalchemy as sa
from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from gridflockd.address import Address
from gridflockd.mqtt.broker import Broker, BrokerError
from gridflockd.mqtt.embedded import EmbeddedBroker
from gridflockd.mqtt.link import connect
from gridflockd.mqtt.receive_queue import ReceiveQueue
from gridflockd.mqtt.send_queue import SendQueue
from gridflockd.store.database import Database
from support.servers import DEADLINE_S, Mosquitto, free_port

both_versions = pytest.mark.parametrize("version", ["3.1.1", "5"])


def at(server, version="5"):
    return Broker(Address(server.host, server.port), (version,))


async def until(condition):
    async with asyncio.timeout(DEADLINE_S):
        while not condition():  # noqa: ASYNC110
            await asyncio.sleep(0.005)


async def send(broker, count, topic="gridflock/t", retain=False):
    async with connect(broker, "sender") as link:
        send_queue = SendQueue(lambda: True)
        send_queue.attach(link)
        for number in range(count):
            send_queue.put(topic, b"%d" % number, retain)
        await send_queue.confirmation()
        return send_queue


def numbers(deliveries):
    return [int(delivery.payload) for delivery in deliveries]


@contextlib.asynccontextmanager
async def embedded():
    with Address("127.0.0.1", 0).bind("MQTT", "") as public:
        async with EmbeddedBroker(public) as server:
            await server.open_to_all()
            yield Broker(Address(*public.getsockname()))


@both_versions
async def test_only_unacknowledged_and_missed_messages_come_again(broker, version):
    first, second = [], []
    async with connect(at(broker, version), "d", persistent=True, on_delivery=first.append) as link:
        await link.listen_to(["gridflock/t"])
        await send(at(broker), 100)
        await until(lambda: len(first) == 100)
        for delivery in first[:40]:
            link.acknowledge(delivery.packet_id)
    await send(at(broker), 1)
    async with connect(at(broker, version), "d", persistent=True, on_delivery=second.append):
        await until(lambda: len(second) >= 61)
    assert numbers(second) == [*range(40, 100), 0]


async def test_mqtt_5_lifts_the_window_that_would_cap_a_batch_and_drop_a_burst():
    heard = []
    with Mosquitto(tuned=False) as stock:
        async with connect(at(stock), "d", persistent=True, on_delivery=heard.append) as link:
            assert link.window == 20
            await link.listen_to(["gridflock/t"])
            await send(at(stock), 5_000)
            await until(lambda: len(heard) == 5_000)


async def test_a_full_inbox_pushes_back_and_drops_nothing(broker, monkeypatch):
    monkeypatch.setattr("gridflockd.mqtt.receive_queue.MOST_MESSAGES", 10)
    monkeypatch.setattr("gridflockd.mqtt.client.READ_BYTES", 7)
    receive_queue, taken = ReceiveQueue(), []
    async with connect(at(broker), "d", on_delivery=receive_queue.put) as link:
        await link.listen_to(["gridflock/t"])
        await send(at(broker), 300)
        while len(taken) < 300:
            await until(lambda: len(receive_queue) >= 10)
            await asyncio.sleep(0.005)
            assert len(receive_queue) == 10
            taken += receive_queue.take()
    assert numbers(taken) == list(range(300))


@both_versions
async def test_packets_of_every_size_pass_to_and_from_another_client(broker, version):
    sizes = [0, 1, *range(105, 130), *range(16_360, 16_390), 2**21]
    payloads, heard, theirs = [bytes([size % 251]) * size for size in sizes], [], []
    properties = Properties(PacketTypes.PUBLISH)
    properties.UserProperty = ("note", "x" * 200)
    five = aiomqtt.ProtocolVersion.V5
    async with (
        aiomqtt.Client(broker.host, broker.port, protocol=five) as other,
        connect(at(broker, version), "d", on_delivery=heard.append) as link,
    ):
        await other.subscribe("ø/out")
        await other.publish("ø/in", b"kept", qos=1, retain=True)
        await link.listen_to(["ø/in"])
        for payload in payloads:
            await other.publish("ø/in", payload, qos=1, properties=properties)
            link.send("ø/out", payload, False)
            theirs.append((await anext(other.messages)).payload)
        await other.publish("ø/in", b"at most once", qos=0)
        await until(lambda: len(heard) == len(payloads) + 2)
    assert theirs == payloads
    assert [delivery[:3] for delivery in heard[:-1]] == [
        ("ø/in", payload, payload == b"kept") for payload in [b"kept", *payloads]
    ]
    assert heard[-1][:4] == ("ø/in", b"at most once", False, 0)


async def test_pings_find_a_frozen_broker(broker, monkeypatch):
    monkeypatch.setattr("gridflockd.mqtt.client.KEEPALIVE_S", 1)
    async with connect(at(broker, "3.1.1"), "d") as link:
        broker.process.send_signal(signal.SIGSTOP)
        with pytest.raises(BrokerError, match="lost"):
            await link.until_lost()


@both_versions
async def test_a_publish_that_the_acl_denies_shows_only_in_mqtt_5(tmp_path, version):
    (tmp_path / "acl").write_text("topic read #\n")
    with Mosquitto(f"allow_anonymous true\nacl_file {tmp_path}/acl") as server:
        send_queue = await send(at(server, version), 1)
    assert ("gridflock/t (code 0x87" in (send_queue.refusals.latest() or "")) == (version == "5")


async def test_the_outbox_sends_replies_again_but_not_stale_state(broker):
    heard, done = [], []
    send_queue = SendQueue(lambda: True)
    async with connect(at(broker), "first") as link:
        send_queue.attach(link)
        broker.kill()
        send_queue.put("gridflock/setpoint", b"stale", True)
        send_queue.put("gridflock/ack", b"reply", False)
        send_queue.put("gridflock/cleared", b"", True)
        send_queue.then(lambda: done.append(True))
        with pytest.raises(BrokerError, match="lost"):
            await link.until_lost()
    send_queue.detach()
    assert not done
    broker.start()
    async with connect(at(broker), "second", on_delivery=heard.append) as link:
        await link.listen_to(["gridflock/#"])
        send_queue.attach(link)
        await until(lambda: done and len(heard) >= 2)
    assert [delivery.topic for delivery in heard] == ["gridflock/ack", "gridflock/cleared"]


@both_versions
async def test_a_client_id_taken_over_closes_the_old_connection(broker, version):
    async with connect(at(broker, version), "d") as old, connect(at(broker, version), "d"):
        with pytest.raises(BrokerError, match="lost"):
            await old.until_lost()


async def test_a_broker_without_mqtt_5_is_spoken_to_in_3_1_1():
    async with embedded() as broker, connect(broker, "d") as link:
        assert link.version == "3.1.1"


async def test_an_unreachable_broker_says_what_to_do():
    with pytest.raises(BrokerError, match=r"cannot reach .* Start it or correct --broker"):
        async with connect(Broker(Address("127.0.0.1", free_port())), "d"):
            pass


async def test_the_embedded_broker_keeps_retained_messages_to_their_subscribers():
    heard = []
    async with embedded() as broker, connect(broker, "owner") as owner:
        await owner.listen_to(["gridflock/theirs"])
        await send(broker, 1, "gridflock/theirs", retain=True)
        await send(broker, 1, "gridflock/mine", retain=True)
        async with connect(broker, "other", on_delivery=heard.append) as link:
            await link.listen_to(["gridflock/mine"])
            await until(lambda: heard)
    assert [delivery.topic for delivery in heard] == ["gridflock/mine"]


async def test_the_embedded_broker_passes_on_the_last_words_of_a_client(monkeypatch):
    async def wait_for(work, timeout):  # noqa: ASYNC109
        """As from Python 3.12, where amqtt's reader no longer yields and outruns deliveries."""
        async with asyncio.timeout(timeout):
            return await work

    monkeypatch.setattr(asyncio, "wait_for", wait_for)
    heard = []
    async with embedded() as broker, connect(broker, "d", on_delivery=heard.append) as link:
        await link.listen_to(["t"])
        async with connect(broker, "brief") as brief:
            for digit in range(200):
                brief._client.write(b"\x30\x04\x00\x01t%d" % (digit % 10))  # PUBLISH at QoS 0
        await until(lambda: len(heard) == 200)
    assert numbers(heard) == list(range(10)) * 20


def test_sqlite_syncs_every_commit(sqlite_url):
    with contextlib.closing(Database(sqlite_url)) as database, database.transaction() as connection:
        assert connection.scalar(sa.text("PRAGMA journal_mode")) == "wal"
        assert connection.scalar(sa.text("PRAGMA synchronous")) == 2

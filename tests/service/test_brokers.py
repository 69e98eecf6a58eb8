"""Brokers that refuse, forget, and allow less than Mosquitto's defaults."""

import json
import signal
import time

import pytest

from gridflockd.control.base.settings import Settings
from gridflockd.service import broker_check, intake, leader_term
from support.daemon import DaemonThread, Devices, stamp
from support.proxy import SWALLOW, Proxy
from support.servers import Mosquitto, wait_until

CIRCUIT = Settings.model_validate({"reaction_seconds": 0, "sites": {"circuit": {"limit_kw": 11}}})
FEED = {"feeds": {"price": {"topic": "tariff/today", "unit": "per_kwh"}}}
both_versions = pytest.mark.parametrize("version", ["3.1.1", "5"])


@pytest.fixture
def proxy(broker):
    with Proxy(broker) as running:
        yield running


@pytest.fixture
def feed_file(tmp_path, monkeypatch):
    monkeypatch.setattr(broker_check, "PATIENCE_S", 1.0)
    (tmp_path / "feed.toml").write_text('[feeds.price]\ntopic = "tariff/today"\nunit = "per_kwh"\n')
    return tmp_path / "feed.toml"


def needy(**fields):
    return {"departure": stamp(time.time() + 3600), "energy_kwh": 50, "power_kw": 11} | fields


def told(devices):
    """Every setpoint that was delivered, in order, as (device, kW)."""
    for topic, payload in list(devices.heard):
        if topic.endswith("/setpoint") and payload:
            for item in payload if isinstance(payload, list) else [payload]:
                yield item.get("id", topic.split("/")[2]), item["power_kw"]


def highest_load(devices, names):
    power = dict.fromkeys(names, 0)
    loads = [0]
    for name, power_kw in told(devices):
        power[name] = power_kw
        loads.append(sum(power[each] for each in names))
    return max(loads)


@pytest.mark.parametrize(
    ("code", "gateway", "reconnects"),
    [(0x87, False, False), (0x97, True, False), (0x97, False, True)],
)
def test_an_increase_waits_for_a_refused_reduction(
    broker, proxy, sqlite_url, code, gateway, reconnects
):
    topic = "gridflock/gateways/g/setpoint" if gateway else "gridflock/devices/first/setpoint"
    refusals = []

    def verdict(sent_to, payload):
        if sent_to != topic:
            return None
        refusals.append(payload)
        if reconnects and len(refusals) == 1:
            proxy.drop_connections()
            return SWALLOW
        return code

    with (
        DaemonThread(broker=proxy.url, database=sqlite_url, planning=CIRCUIT) as daemon,
        Devices(broker.port, ["gridflock/+/+/setpoint"]) as devices,
    ):
        if gateway:
            devices.send("gateways/g/register", [needy(id="first", site="circuit")])
        else:
            devices.register("first", site="circuit")
        wait_until(lambda: ("first", 11) in told(devices))
        proxy.verdict = verdict
        devices.register("second", site="circuit", priority=1)
        daemon.wait_state("degraded", f"{topic} (code 0x{code:X}")
        devices.register("elsewhere")
        devices.wait_power("elsewhere", 11)
        wait_until(lambda: len(refusals) >= 3, "retries")
        assert dict(told(devices)).get("second", 0) == 0
        proxy.verdict = lambda *_: None
        devices.wait_power("second", 11)
        daemon.wait_state("ok")
    assert highest_load(devices, ["first", "second"]) == 11


def test_a_device_that_mosquittos_acl_denies_holds_up_only_its_neighbours(sqlite_url, tmp_path):
    """With max_queued_messages 0, Debian's Mosquitto 2.0.11 also hangs up after each refusal."""

    def set_acl(text):
        (tmp_path / "acl").write_text(f"topic readwrite #\n{text}")
        reloads = broker.log.count("Reloading")
        broker.process.send_signal(signal.SIGHUP)
        wait_until(lambda: broker.log.count("Reloading") > reloads)

    (tmp_path / "acl").write_text("topic readwrite #\n")
    with (
        Mosquitto(f"allow_anonymous true\nacl_file {tmp_path}/acl\nlog_type all") as broker,
        DaemonThread(broker=broker.url, database=sqlite_url, planning=CIRCUIT) as daemon,
        Devices(broker.port) as devices,
    ):
        devices.register("first", site="circuit")
        devices.wait_power("first", 11)
        set_acl("topic deny gridflock/devices/first/setpoint\n")
        devices.register("second", site="circuit", priority=1)
        daemon.wait_state("degraded", "first/setpoint (code 0x87")
        for number in range(3):
            wait_until(lambda least=number: broker.log.count("Denied PUBLISH") > least, "a retry")
            devices.register(f"elsewhere{number}")
            devices.wait_power(f"elsewhere{number}", 11)
        assert dict(told(devices)).get("second", 0) == 0
        set_acl("")
        devices.wait_power("second", 11)
        daemon.wait_state("ok")
    assert highest_load(devices, ["first", "second"]) == 11


@pytest.mark.parametrize("kind", ["ack", "setpoint"])
def test_a_topic_on_which_the_broker_always_hangs_up_stops_no_other(
    proxy, devices, sqlite_url, kind
):
    def verdict(topic, _):
        if topic == f"gridflock/devices/banned/{kind}":
            proxy.drop_connections()
            return SWALLOW

    proxy.verdict = verdict
    with DaemonThread(broker=proxy.url, database=sqlite_url, planning=CIRCUIT) as daemon:
        devices.register("banned", site="circuit")
        daemon.wait_state("degraded", f"banned/{kind} (it hangs up")
        devices.register("other")
        devices.wait_ack("other")
        devices.wait_power("other", 11)


def test_a_refused_first_setpoint_and_a_refused_status_are_sent_again(proxy, devices, sqlite_url):
    refused = set()

    def once(topic, payload):
        if topic not in refused and not topic.endswith("/ack"):
            refused.add(topic)
            return 0x97

    proxy.verdict = once
    with DaemonThread(broker=proxy.url, database=sqlite_url):
        devices.wait_state("ok")
        devices.register("car")
        devices.wait_power("car", 11)
    assert refused == {"gridflock/status", "gridflock/devices/car/setpoint"}


@pytest.mark.parametrize("lost", ["setpoint", "ack"])
def test_a_lost_confirmation_shows_and_ends_in_a_new_connection(
    proxy, devices, sqlite_url, monkeypatch, lost
):
    monkeypatch.setattr(leader_term, "SLOW_S", 0.3)
    monkeypatch.setattr(leader_term, "ANSWER_TIMEOUT_S", 4)
    with DaemonThread(broker=proxy.url, database=sqlite_url) as daemon:
        before = proxy.connects
        proxy.verdict = lambda topic, _: (
            SWALLOW if topic.endswith(lost) and proxy.connects == before else None
        )
        devices.register("car")
        daemon.wait_state("degraded", "has not confirmed")
        devices.wait_state("degraded")
        devices.wait_ack("car")
        devices.wait_power("car", 11)
        daemon.wait_state("ok")
        assert proxy.connects > before


@pytest.mark.parametrize(
    ("limit", "version"),
    [("max_packet_size", "5"), ("max_packet_size", "3.1.1"), ("message_size_limit", "5")],
)
def test_a_gateway_is_served_within_the_brokers_largest_packet(sqlite_url, limit, version):
    with (
        Mosquitto(f"allow_anonymous true\n{limit} 65536") as broker,
        DaemonThread(broker=broker.url, database=sqlite_url, mqtt_version=version) as daemon,
        Devices(broker.port, ["gridflock/gateways/g/+"]) as devices,
    ):
        devices.send("gateways/g/register", [needy(id=f"car{number}") for number in range(500)])
        wait_until(lambda: len(dict(told(devices))) == 500, "every setpoint")
        assert sum(map(len, devices.by_topic["gridflock/gateways/g/ack"])) >= 500
        daemon.wait_state("ok")
        if (limit, version) == ("max_packet_size", "5"):
            assert broker.log.count("as gridflock-out") == 1


def test_a_message_that_cannot_fit_is_named_and_stops_nothing_else(sqlite_url):
    windows = [
        {"start": stamp(time.time() + 600 * k), "end": stamp(time.time() + 600 * k + 300)}
        for k in range(1, 15)
    ]
    registration = {"windows": windows, "energy_kwh": 50, "power_kw": 11}
    size = len(json.dumps(registration)) + 60
    with (
        Mosquitto(f"allow_anonymous true\nmax_packet_size {size}") as broker,
        DaemonThread(broker=broker.url, database=sqlite_url) as daemon,
        Devices(broker.port) as devices,
    ):
        devices.send("devices/long/register", registration | {"session_id": "s"})
        daemon.wait_state("degraded", "long/setpoint (code 0x95")
        devices.register("short")
        devices.wait_power("short", 11)


def test_the_brokers_keep_alive_is_kept(sqlite_url):
    with (
        Mosquitto("allow_anonymous true\nmax_keepalive 10\nlog_type all") as broker,
        DaemonThread(broker=broker.url, database=sqlite_url),
    ):
        wait_until(lambda: "PINGREQ from gridflock-in" in broker.log or "timeout" in broker.log)
        assert "timeout" not in broker.log


@pytest.mark.parametrize(("code", "words"), [(0x87, "code 0x87"), (0, "only QoS 0")])
def test_a_subscription_that_is_not_granted_is_named_and_stops_no_other(
    proxy, devices, sqlite_url, check, feed_file, monkeypatch, code, words
):
    monkeypatch.setattr(intake, "RESUBSCRIBE_S", 0.2)
    proxy.refused_filters["tariff/today"] = code
    result = check(broker=proxy.url, config=feed_file)
    assert result.exit_code == 2
    assert "tariff/today" in result.stdout and words in result.stdout
    planning = Settings.model_validate(FEED)
    with DaemonThread(broker=proxy.url, database=sqlite_url, planning=planning) as daemon:
        daemon.wait_state("degraded", words)
        devices.register("car")
        devices.wait_power("car", 11)
        proxy.refused_filters.clear()
        wait_until(lambda: words not in str(daemon.status()["reasons"]), "a new subscription")


@both_versions
def test_check_names_a_broker_without_retained_messages(check, version):
    with Mosquitto("allow_anonymous true\nretain_available false") as broker:
        result = check(broker=broker.url, mqtt_version=version)
    assert (result.exit_code, "retain_available" in result.stdout) == (2, True)


def test_check_names_a_broker_without_qos_1(check):
    with Mosquitto("allow_anonymous true\nmax_qos 0") as broker:
        result = check(broker=broker.url)
    assert (result.exit_code, "max_qos" in result.stdout) == (2, True)


@pytest.mark.parametrize(
    ("rule", "exit_code", "named"),
    [
        ("topic read tariff/#", 0, None),
        ("", 0, "tariff/today"),
        ("topic read tariff/#\ntopic deny gridflock/devices/+/setpoint", 2, "devices/+/setpoint"),
    ],
)
def test_check_names_a_topic_that_the_acl_denies(
    check, feed_file, tmp_path, rule, exit_code, named
):
    (tmp_path / "acl").write_text(f"topic write tariff/#\ntopic readwrite gridflock/#\n{rule}\n")
    with Mosquitto(f"allow_anonymous true\nacl_file {tmp_path}/acl") as broker:
        with Devices(broker.port) as source:
            source.client.publish("tariff/today", b"0.3", 1, True).wait_for_publish(60)
        result = check(broker=broker.url, config=feed_file)
    assert result.exit_code == exit_code
    assert named in result.stdout if named else "warning" not in result.stdout, result.stdout

"""Discovery through a real broker, with the templates rendered as Home Assistant would."""

import json
import re

import aiomqtt
import jinja2
import pytest

from gridflockd import homeassistant
from support.servers import Mosquitto, wait_until


def render(template, payload):
    environment = jinja2.Environment(undefined=jinja2.StrictUndefined)
    return environment.from_string(template).render(value_json=payload)


def retained(running):
    async def read():
        async with aiomqtt.Client("127.0.0.1", running.daemon.mqtt_port) as client:
            await client.subscribe("#")
            await client.unsubscribe("#")
            messages = [await anext(client.messages) for _ in range(len(client.messages))]
        return {message.topic.value: json.loads(message.payload) for message in messages}

    return running.daemon.run(read())


def sensors(messages):
    """What Home Assistant would show, by device and name."""
    return {
        (config["device"]["name"], config["name"]): render(
            config["value_template"], messages.get(config["state_topic"], {})
        )
        for topic, config in messages.items()
        if topic.startswith("homeassistant/")
    }


@pytest.fixture
def broker():
    with Mosquitto() as server:
        yield server.url


def test_sensors_show_the_fleet_and_each_site(broker, start):
    sites = {"Bay 1": {"limit_kw": 20}, "Bay.1": {}}
    running = start(broker=broker, homeassistant_prefix="homeassistant", planning={"sites": sites})
    running.send(running.car("van", 1, 26, site="Bay 1"))
    wait_until(lambda: sensors(retained(running)).get(("Gridflock Bay 1", "Headroom")) == "9.0")
    shown = sensors(retained(running))
    assert shown["Gridflock", "State"] == "ok"
    assert float(shown["Gridflock", "Shortfall"]) == pytest.approx(15)
    assert {key for key, value in shown.items() if value == "None"} == {
        ("Gridflock", "Measured power"),
        ("Gridflock Bay.1", "Limit"),
        ("Gridflock Bay.1", "Headroom"),
    }


def test_nothing_is_announced_unless_asked_for(broker, start):
    running = start(broker=broker, planning={"sites": {"bay": {}}})
    running.send()
    wait_until(lambda: "gridflock/status" in retained(running))
    assert list(retained(running)) == ["gridflock/status"]


def test_the_last_will_makes_every_sensor_but_the_state_unavailable():
    for _, payload in homeassistant.discovery("homeassistant", "gridflock", ["bay"]):
        config = json.loads(payload)
        value = render(config["value_template"], {"state": "offline"})
        if config["name"] == "State":
            assert value == "offline" and "availability_topic" not in config
            continue
        assert config["availability_topic"] == "gridflock/status"
        for state, availability in ("offline", "offline"), ("degraded", "online"):
            assert render(config["availability_template"], {"state": state}) == availability


def test_topics_and_ids_are_valid_and_distinct_for_any_names():
    names = ["a b", "a.b", "a_b", "Søndre", "{{ 1 }}"]
    messages = [
        m for prefix in ("x/y", "x_y") for m in homeassistant.discovery("ha", prefix, names)
    ]
    assert len({json.loads(payload)["unique_id"] for _, payload in messages}) == len(messages)
    for topic, _ in messages:
        assert re.fullmatch(r"ha/sensor/[\w-]+/[\w-]+/config", topic, re.ASCII)

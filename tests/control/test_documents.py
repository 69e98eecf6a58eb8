"""The examples and defaults in the reference pages about the controller are true."""

import json
import re
import tomllib
from pathlib import Path

from control.rig import Rig
from gridflockd.control.base.settings import Settings, SiteSettings
from gridflockd.control.base.tariff_settings import Connection

DOCS = Path(__file__).parents[2] / "docs/reference"
TOPICS = {
    "register": "devices/car/register",
    "meter": "devices/car/meter",
    "unregister": "devices/car/unregister",
    "gateway": "gateways/depot/register",
    "signal": "signals/price",
    "withdrawal": "signals/price",
}


def test_the_example_messages_are_accepted():
    page, rig = (DOCS / "mqtt.md").read_text(), Rig()
    examples = dict(re.findall(r"```json (\w+)\n(.*?)```", page, re.DOTALL))
    for name, topic in TOPICS.items():
        rig.send(topic, examples[name].encode())
        rig.settle()
    assert (rig.status()["rejected"], rig.status()["devices"]) == (0, 2)
    ack, setpoint = map(json.loads, re.findall(r"```json\n(.*?)```", page, re.DOTALL))
    assert rig.register("car", 1, 1, 1, departure="2026-05-05T07:00:00") == ack
    assert rig.published[0][1].keys() == setpoint.keys()


def test_the_example_settings_load():
    pages = "".join((DOCS / page).read_text() for page in ("mqtt.md", "feeds.md", "settings.md"))
    examples = re.findall(r"```toml\n(.*?)```", pages, re.DOTALL)
    assert [Settings(**tomllib.loads(text)) != Settings() for text in examples] == [True] * 3


def listed_settings(*pages):
    text = "".join((DOCS / page).read_text() for page in pages)
    rows = re.findall(r"^\| `(\w+)` \| `?(.*?)`? \|", text, re.MULTILINE)
    return [(name, None if text == "none" else json.loads(text)) for name, text in rows]


def defaults(fields):
    return [(name, None if field.default in ({}, ()) else field.default) for name, field in fields]


def test_every_setting_is_listed_with_its_default():
    fields = [*Settings.model_fields.items(), *SiteSettings.model_fields.items()]
    own = [(name, field) for name, field in fields if name not in Connection.model_fields]
    assert listed_settings("settings.md") == defaults(own)
    shared = listed_settings("tariffs.md", "meter.md")
    assert shared[: len(Connection.model_fields)] == defaults(Connection.model_fields.items())


def test_the_examples_of_tariffs_and_meters_load():
    pages = (DOCS / "tariffs.md").read_text() + (DOCS / "meter.md").read_text()
    examples = re.findall(r"```toml\n(.*?)```", pages, re.DOTALL)
    assert len(examples) >= 4
    assert all(Settings(**tomllib.loads(text)) != Settings() for text in examples)

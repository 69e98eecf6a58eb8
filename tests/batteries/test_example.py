"""The Home Assistant package, with its templates rendered by Jinja as Home Assistant would."""

import json
from datetime import UTC, datetime
from pathlib import Path

import yaml
from jinja2 import Environment

from batteries.yard import START
from gridflockd.simulation import Simulation

PACKAGE = Path(__file__).parents[2] / "examples/home-assistant/hybrid-inverter.yaml"


def test_the_inverter_covers_the_house_until_its_setpoint_expires():
    package, clock = yaml.safe_load(PACKAGE.read_text()), START
    sensors = {"battery_state_of_charge": "80", "battery_power": "0", "grid_power": "1500"}
    attributes, jinja = {}, Environment()
    jinja.filters["to_json"] = json.dumps
    jinja.globals |= {
        "states": lambda entity: sensors[entity.removeprefix("sensor.")],
        "state_attr": lambda _, name: attributes.get(name),
        "now": lambda: datetime.fromtimestamp(clock, UTC).isoformat(),
        "as_timestamp": lambda text: datetime.fromisoformat(text).timestamp(),
    }
    tariff = {"price_per_kwh": 0.3, "export_price_per_kwh": 0.05}
    daemon = Simulation({"sites": {"home": {"meter": True}}} | tariff)
    *senders, follower = (each["actions"][0]["data"] for each in package["automation"])
    for message in senders:
        daemon.send(
            message["topic"], jinja.from_string(message["payload"]).render().encode(), clock
        )
    [sensor] = package["mqtt"]["sensor"]
    given = {"value_json": json.loads(dict(daemon.advance(clock))[sensor["state_topic"]])}
    sensors["gridflock_battery_setpoint"] = jinja.from_string(sensor["value_template"]).render(
        given
    )
    attributes |= json.loads(jinja.from_string(sensor["json_attributes_template"]).render(given))
    watts = jinja.from_string(follower["value"])
    assert (int(watts.render()), daemon.status(clock)["rejected"]) == (-1500, 0)
    clock += 3600
    assert int(watts.render()) == 0

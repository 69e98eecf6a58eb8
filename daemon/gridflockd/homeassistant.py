"""Home Assistant's MQTT discovery: sensors for the fleet and for each site.

Both functions return (topic, payload) pairs, to be published retained.
"""

import hashlib
import re
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import orjson

if TYPE_CHECKING:
    from gridflockd.control.controller import Controller

_COUNT = {"state_class": "measurement"}
_POWER = {**_COUNT, "device_class": "power", "unit_of_measurement": "kW"}
# Home Assistant's class "energy" is for meters that only add up; a shortfall also falls.
_ENERGY = {**_COUNT, "unit_of_measurement": "kWh"}

# key of the payload: (name, kind)
_Sensors = dict[str, tuple[str, dict[str, str]]]
_FLEET: _Sensors = {
    "state": ("State", {}),
    "devices": ("Devices", _COUNT),
    "charging": ("Devices charging", _COUNT),
    "at_risk": ("Devices at risk", _COUNT),
    "shortfall_kwh": ("Shortfall", _ENERGY),
    "setpoint_kw": ("Planned power", _POWER),
    "measured_kw": ("Measured power", _POWER),
    "up_kw": ("Could turn up", _POWER),
    "down_kw": ("Could turn down", _POWER),
}
_SITE: _Sensors = {
    "devices": ("Devices", _COUNT),
    "fleet_kw": ("Planned power", _POWER),
    "demand_kw": ("Other demand", _POWER),
    "limit_kw": ("Limit", _POWER),
    "headroom_kw": ("Headroom", _POWER),
}


def discovery(ha_prefix: str, prefix: str, site_names: Iterable[str]) -> list[tuple[str, bytes]]:
    """One Home Assistant device for the fleet, and one below it for each site."""
    fleet_id = _identifier(prefix)
    fleet = {"identifiers": [fleet_id], "name": "Gridflock" if prefix == "gridflock" else prefix}
    configs = list(_configs(fleet_id, fleet, f"{prefix}/status", _FLEET, prefix))
    for name in site_names:
        site_id = _identifier(f"{prefix}/sites/{name}")
        site = {"identifiers": [site_id], "name": f"{fleet['name']} {name}", "via_device": fleet_id}
        configs += _configs(site_id, site, _site_topic(prefix, name), _SITE, prefix)
    return [(f"{ha_prefix}/sensor/{path}/config", orjson.dumps(body)) for path, body in configs]


def site_states(prefix: str, controller: "Controller", now: float) -> list[tuple[str, bytes]]:
    sites = controller.views.sites(now)
    return [(_site_topic(prefix, site["name"]), orjson.dumps(site)) for site in sites]


def _site_topic(prefix: str, name: str) -> str:
    return f"{prefix}/sites/{name}/status"


def _configs(
    node: str, device: dict[str, Any], topic: str, sensors: _Sensors, prefix: str
) -> Iterator[tuple[str, dict[str, Any]]]:
    while_online = {
        "availability_topic": f"{prefix}/status",
        "availability_template": "{{ 'offline' if value_json.state == 'offline' else 'online' }}",
    }
    for key, (name, kind) in sensors.items():
        config = {
            "name": name,
            "unique_id": f"{node}_{key}",
            "device": device,
            "origin": {"name": "Gridflock"},
            "state_topic": topic,
            # The last will holds nothing but the state, and "None" means unknown.
            "value_template": f"{{{{ value_json.get('{key}') }}}}",
            **kind,
            # The state stays available, so that an automation can act on "offline".
            **({} if key == "state" else while_online),
        }
        yield f"{node}/{key}", config


def _identifier(text: str) -> str:
    """Only letters, digits, _ and - are allowed; a digest keeps "a b" and "a.b" apart."""
    digest = hashlib.sha256(text.encode()).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9_-]', '_', text)}_{digest}"

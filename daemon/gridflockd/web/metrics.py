"""Prometheus metrics: the daemon's own counters, and gauges read from the views at each scrape."""

from collections.abc import Iterator

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from gridflockd.web.backend import Backend

_STATES = ("ok", "degraded", "standby")

# (metric, key of the view, help)
_FLEET = (
    ("devices", "devices", "Registered devices."),
    ("devices_charging", "charging", "Devices with a setpoint above zero."),
    ("devices_at_risk", "at_risk", "Devices that are expected to miss their target."),
    ("devices_silent", "silent", "Devices that have stopped reporting."),
    ("shortfall_kwh", "shortfall_kwh", "Energy that the plan cannot deliver."),
    ("setpoint_kw", "setpoint_kw", "Sum of the setpoints in force."),
    ("measured_kw", "measured_kw", "Sum of the metered power."),
    ("up_kw", "up_kw", "How far the fleet could turn up for one slot."),
    ("down_kw", "down_kw", "How far the fleet could turn down for one slot."),
    ("target_kw", "target_kw", "The power that the fleet is to follow now."),
    ("target_deviation_kwh", "target_deviation_kwh", "Energy by which the plan misses it."),
    ("month_cost", "month_cost", "What all load has cost this month."),
    ("peak_kw", "peak_kw", "The highest mean of all load this month."),
    ("plan_gap", "gap", "Relative optimality gap of the plan."),
    ("unsent_setpoints", "unsent", "Setpoints waiting to be published."),
)
_BATTERIES = (
    ("batteries", "count", "Registered devices that can discharge."),
    ("battery_stored_kwh", "stored_kwh", "Energy that they hold."),
    ("battery_capacity_kwh", "capacity_kwh", "Energy that they can hold."),
    ("battery_discharge_kw", "discharge_kw", "Sum of the discharges in force."),
)
_SITE = (
    ("site_devices", "devices", "Devices in a site and the sites below it."),
    ("site_fleet_kw", "fleet_kw", "Sum of the setpoints in a site."),
    ("site_demand_kw", "demand_kw", "Other demand in a site."),
    ("site_limit_kw", "limit_kw", "The limit of a site now."),
    ("site_headroom_kw", "headroom_kw", "The limit of a site less its load."),
    ("site_meter_kw", "meter_kw", "The latest reading of a site's main meter."),
    ("site_price", "price", "What a site pays for a kWh now."),
    ("site_month_kwh", "month_kwh", "The energy that has flowed into a site this month."),
    ("site_month_cost", "month_cost", "What that energy has cost."),
    ("site_peak_kw", "peak_kw", "A site's highest mean load this month."),
    ("site_peak_cost", "peak_cost", "What that peak costs."),
)
_LINE = (
    ("site_line_fleet_a", "fleet_a", "Sum of the setpoints on a line of a site."),
    ("site_line_headroom_a", "headroom_a", "The limit of a line less its load."),
)


class _Gauges(Collector):
    """An unknown or unlimited value has no sample, so that it is never mistaken for zero."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend

    def collect(self) -> Iterator[GaugeMetricFamily]:
        status = self._backend.status()
        state = GaugeMetricFamily("gridflock_state", "1 for the present state.", labels=["state"])
        for name in _STATES:
            state.add_metric([name], status["state"] == name)
        yield state
        for metric, key, text in _FLEET:
            yield GaugeMetricFamily(f"gridflock_{metric}", text, status[key])
        for metric, key, text in _BATTERIES:
            yield GaugeMetricFamily(
                f"gridflock_{metric}", text, (status["batteries"] or {}).get(key)
            )
        sites = self._backend.controller.views.sites(self._backend.now())
        for metric, key, text in _SITE:
            family = GaugeMetricFamily(f"gridflock_{metric}", text, labels=["site"])
            for site in sites:
                if site[key] is not None:
                    family.add_metric([site["name"]], site[key])
            yield family
        for metric, key, text in _LINE:
            family = GaugeMetricFamily(f"gridflock_{metric}", text, labels=["site", "line"])
            for site in sites:
                for line in site["lines"]:
                    family.add_metric([site["name"], line["line"]], line[key])
            yield family


def render(backend: Backend) -> bytes:
    return generate_latest(backend.registry) + generate_latest(_Gauges(backend))

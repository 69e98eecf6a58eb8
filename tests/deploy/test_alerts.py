"""The shipped alerts, judged by Prometheus's own promtool."""

import re
import subprocess

import pytest
import yaml

from gridflockd.control.base.settings import Settings
from support.daemon import DaemonThread
from support.servers import program

OK, STANDBY = ('gridflock_state{state="ok",instance="%s"}' % name for name in "ab")  # noqa: UP031
HEALTHY = {OK: "1x30"}

# The series, a value each minute; and the one alert that fires after 20 minutes.
CASES = {
    "all is well": (HEALTHY, None),
    "a leader beside a standby": (HEALTHY | {STANDBY: "0x30"}, None),
    "a short restart": ({OK: "1x16 stale _ _ 1x10"}, None),
    "the only daemon is dead": ({OK: "1x5 stale"}, "Unhealthy"),
    "it was never reached": ({"up": "0x30"}, "Unhealthy"),
    "it is degraded": ({OK: "1x5 0x25"}, "Unhealthy"),
    "only the standby is left": ({OK: "1x5 stale", STANDBY: "0x30"}, "Unhealthy"),
    "shortfall": (HEALTHY | {"gridflock_shortfall_kwh": "0x10 3x20"}, "Shortfall"),
    "overload": (HEALTHY | {"gridflock_site_headroom_kw": "-1x30"}, "SiteOverLimit"),
    "backlog": (HEALTHY | {'gridflock_queue_depth{queue="in"}': "20000x30"}, "Backlog"),
    "failures": (HEALTHY | {"gridflock_solve_failures_total": "0x10 1x20"}, "SolveFailures"),
    "rejections": (HEALTHY | {"gridflock_rejections_total": "0+1x30"}, "Rejections"),
}


@pytest.fixture
def rules(pytestconfig):
    return yaml.safe_load((pytestconfig.rootpath / "deploy/alerts.yml").read_text())["groups"][0]


def test_each_alert_fires_when_it_should_and_only_then(pytestconfig, tmp_path):
    firing = 'count by (alertname) (ALERTS{alertstate="firing"})'
    tests = [
        {
            "name": name,
            "interval": "1m",
            "input_series": [{"series": key, "values": values} for key, values in series.items()],
            "promql_expr_test": [
                {
                    "expr": firing,
                    "eval_time": "20m",
                    "exp_samples": [{"labels": f'{{alertname="Gridflock{alert}"}}', "value": 1}]
                    * bool(alert),
                }
            ],
        }
        for name, (series, alert) in CASES.items()
    ]
    shipped = str(pytestconfig.rootpath / "deploy/alerts.yml")
    (tmp_path / "test.yml").write_text(yaml.safe_dump({"rule_files": [shipped], "tests": tests}))
    command = [program("promtool"), "test", "rules", tmp_path / "test.yml"]
    result = subprocess.run(command, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout + result.stderr


def test_the_alerts_are_those_documented_and_read_real_metrics(rules, pytestconfig, tmp_path):
    manual = "".join(page.read_text() for page in (pytestconfig.rootpath / "docs").rglob("*.md"))
    planning = Settings.model_validate({"sites": {"garage": {"limit_kw": 11}}})
    with DaemonThread(database=f"sqlite:///{tmp_path}/g.db", planning=planning) as daemon:
        metrics = set(re.findall(r"^\w+", daemon.get("/metrics")[1], re.MULTILINE))
    for rule in rules["rules"]:
        assert f"`{rule['expr']}`" in manual
        assert set(re.findall(r"gridflock_\w+", rule["expr"])) <= metrics

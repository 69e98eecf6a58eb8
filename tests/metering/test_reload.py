"""New sites, limits and tariffs without a restart."""

import signal
import threading
import time
from pathlib import Path

import pytest

from gridflockd.config import ConfigError, load_config
from support.daemon import DaemonProcess, Devices, stamp
from support.servers import Mosquitto, wait_until

FIRST = "reaction_seconds = 0\n[sites.home]\nlimit_kw = 24\n"
SECOND = """reaction_seconds = 0
log_level = "debug"
[sites.home]
limit_kw = 12
price_per_kwh = 0.3
[sites.shed]
limit_kw = 4
[feeds.shed]
topic = "gridflock-test/shed"
unit = "w"
signal = "sites/shed/meter"
"""


def reload(daemon, path, text, outcome):
    before = daemon.log.count(f'"{outcome}"')
    path.write_text(text)
    daemon.process.send_signal(signal.SIGHUP)
    wait_until(lambda: daemon.log.count(f'"{outcome}"') > before, outcome)


def total_kw(devices):
    return sum(devices.setpoints(name)[-1]["power_kw"] for name in "ab")


@pytest.fixture(params=["embedded", "mosquitto"])
def running(request, tmp_path):
    (path := tmp_path / "gridflock.toml").write_text(FIRST)
    with Mosquitto() as broker:
        external = (
            {"broker": f"mqtt://127.0.0.1:{broker.port}"} if request.param == "mosquitto" else {}
        )
        with DaemonProcess(tmp_path, "--config", str(path), **external) as daemon:
            daemon.wait_ready()
            with Devices(broker.port if external else daemon.mqtt_port) as devices:
                yield daemon, devices, path


def test_a_reload_takes_up_new_settings_and_a_bad_one_changes_nothing(running):
    daemon, devices, path = running
    devices.send("sites/home/meter", 2)
    for name in "ab":
        devices.register(name, site="home")
        devices.wait_power(name, 11)

    for text, cause in [
        (FIRST + "limit_amps = 3", "did you mean limit_a?"),
        ("[sites.home", "is not valid TOML"),
        ("[sites.other]", "site 'home' has been removed"),
    ]:
        reload(daemon, path, text, "the configuration was not reloaded")
        assert cause in daemon.status()["notes"][0]
        assert (daemon.status()["state"], total_kw(devices)) == ("ok", 22)

    done, sent = threading.Event(), []

    def keep_registering():
        while not done.wait(0.01):
            sent.append(name := f"car-{len(sent)}")
            body = {"departure": stamp(time.time() + 3600), "energy_kwh": 1, "power_kw": 11}
            devices.send(f"devices/{name}/register", body, qos=len(sent) % 2)

    (stream := threading.Thread(target=keep_registering)).start()
    try:
        reload(daemon, path, SECOND, "reloaded")
        wait_until(lambda: total_kw(devices) == pytest.approx(10, abs=0.01), "the new limit")
    finally:
        done.set()
        stream.join()
    wait_until(lambda: all(devices.acks(name) for name in sent), "every ack")
    daemon.wait_state("degraded", "the meter of site shed has never been read")
    devices.client.publish("gridflock-test/shed", "1000", 1)
    status = daemon.wait_state("ok")
    assert (status["devices"], status["objective"], status["notes"]) == (2 + len(sent), "price", [])
    devices.register("c", site="shed")
    devices.wait_power("c", 3)
    assert "offline" not in {each["state"] for each in devices.by_topic["gridflock/status"]}
    assert "log_level" in daemon.log
    assert daemon.terminate() == 0


def test_systemd_reloads_with_the_signal():
    unit = Path(__file__).parents[2] / "deploy" / "gridflock.service"
    assert "ExecReload=/bin/kill -HUP $MAINPID" in unit.read_text().splitlines()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[[fees]]\nper_kwh = 1\nstrat = 06:00:00", "did you mean start?"),
        ("[[sites.a.fees]]\nper_kwh = 1\nmonth = [1]", "did you mean months?"),
        ("[[fees]]\nper_kwh = 1\nlimit_kw = 1", "move limit_kw above"),
        ("[fees]\nper_kwh = 1", "fees"),
    ],
)
def test_a_mistake_in_a_fee_is_named(tmp_path, text, cause):
    (path := tmp_path / "gridflock.toml").write_text(text)
    with pytest.raises(ConfigError, match=cause):
        load_config(path)


def test_fees_can_come_from_a_variable(monkeypatch):
    monkeypatch.setenv("GRIDFLOCK_FEES", '[{"per_kwh": 0.1, "start": "6:00", "end": "24:00"}]')
    monkeypatch.setenv("GRIDFLOCK_PEAK_MINUTES", "60")
    planning = load_config().planning
    assert (planning.fees[0].start.hour, planning.fees[0].end.hour, planning.peak_minutes) == (
        6,
        0,
        60,
    )

"""The tutorial's own blocks, in order and in one shell, on the clean install of the image.

The test plays the hardware: two chargers, the meter and the price server. Only addresses differ
from the page.
"""

import base64
import contextlib
import json
import os
import re
import shutil
import signal
import subprocess
import time
from pathlib import Path

import httpx

from stations.wire import Wires
from support.daemon import START_DEADLINE_S, Devices
from support.servers import free_port, listening, program, wait_until

PAGE = Path(__file__).parents[2] / "docs/tutorial.md"
FUSE_A, HOUSE_A, OVEN_A = 25, 4, 12

# The image has already made the environment and installed the checkout, with the same commands.
# Mosquitto would leave root for a user that cannot read the test's folder.
STAND_INS = """
set -eo pipefail
python3() { [ "$1 $2" = "-m venv" ]; mkdir -p "${3%/*}"; ln -s "$INSTALLED" "$3"; }
pip() { [ "$*" = "install ." ]; [ -f pyproject.toml ]; }
curl() { cat "$HOME/prices.json"; }
mosquitto() { ((EUID)) || echo "user root" >> "$2"; exec mosquitto "$@"; }
"""


class Reader(contextlib.AbstractContextManager):
    """Types the page's blocks into bash."""

    def __init__(self, text, home, checkout, **environment):
        self.blocks = re.findall(r"^```(\w+) ?(\S*)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
        self.site, self._screen, self._done = home / "site", home / "screen", home / "done"
        with self._screen.open("ab") as screen:
            self._shell = subprocess.Popen(
                ["bash"],
                stdin=subprocess.PIPE,
                stdout=screen,
                stderr=screen,
                text=True,
                cwd=checkout,
                env=environment | {"HOME": str(home)},
                start_new_session=True,
            )
        self._type(STAND_INS)

    def __exit__(self, *_):
        with contextlib.suppress(ProcessLookupError):
            os.killpg(self._shell.pid, signal.SIGKILL)
        self._shell.communicate()

    def follow(self, words, until=wait_until):
        """Go on through the next block that has these words, and return what that printed."""
        while True:
            kind, name, text = self.blocks.pop(0)
            if kind == "sh" and not name:
                self._screen.write_text("")
                self._type(f'{text}touch "$HOME/done"\n')
                until(self._has_finished, text)
                self._done.unlink()
                if words in text:
                    return self._check_what_is_shown(self._screen.read_text())
            elif kind != "sh":
                (self.site / name).write_text(text)

    def login(self, name):
        return (self.site / f"{name}.password").read_text().strip()

    def _type(self, text):
        print(text, file=self._shell.stdin, flush=True)

    def _has_finished(self):
        assert self._shell.poll() is None, self._screen.read_text()
        return self._done.exists()

    def _check_what_is_shown(self, printed):
        print(printed)
        if self.blocks and self.blocks[0][:2] == ("text", ""):
            for line in self.blocks.pop(0)[2].splitlines():
                assert " ".join(line.split()) in " ".join(printed.split())
        return printed


class House:
    """The chargers, and a Shelly that reports each second. The other load is on L1."""

    def __init__(self, wires, mqtt):
        self.wires, self.other_a = wires, HOUSE_A
        self._mqtt, self._next_reading = mqtt, 0

    def cars_a(self):
        return sum(each.amperes(car) for each in self.wires.sockets for car in each.cars.values())

    def until(self, condition, what):
        return self.wires.until(lambda: self._report() or condition(), what)

    def _report(self):
        if time.monotonic() >= self._next_reading:
            self._next_reading = time.monotonic() + 1
            lines = [self.cars_a() + other for other in (self.other_a, 0, 0)]
            reading = dict(zip(("a_current", "b_current", "c_current"), lines, strict=True))
            reading["total_act_power"] = 230 * sum(lines)
            self._mqtt.client.publish("shellypro3em/status/em:0", json.dumps(reading))


def prices():
    """In aWATTar's layout: dear for this hour and the next, and then cheap."""
    first_ms = int(time.time()) // 3600 * 3_600_000
    hours = [
        {
            "start_timestamp": first_ms + hour * 3_600_000,
            "end_timestamp": first_ms + (hour + 1) * 3_600_000,
            "marketprice": 300.0 if hour < 2 else 50.0,
            "unit": "Eur/MWh",
        }
        for hour in range(24)
    ]
    return json.dumps({"object": "list", "data": hours})


def test_the_tutorial_leads_to_a_site_that_follows_the_price_and_spares_the_fuse(
    image, tmp_path, pytestconfig
):
    program("mosquitto"), program("mosquitto_pub"), program("openssl")
    ports = {"1884": free_port(), "8080": free_port(), "9000": free_port()}
    mqtt_port, http_port, ocpp_port = ports.values()
    text = re.sub("|".join(ports), lambda found: str(ports[found[0]]), PAGE.read_text())
    (tmp_path / "prices.json").write_text(prices())
    installed = image.root / "opt/gridflock"
    environment = {
        "PATH": os.defpath,
        "INSTALLED": str(installed),
        "NUMBA_CACHE_DIR": str(shutil.copytree(installed / "kernels", tmp_path / "kernels")),
        "GRIDFLOCK_URL": f"http://127.0.0.1:{http_port}",
    }
    with contextlib.ExitStack() as stack:
        text = text.replace("0.0.0.0", "127.0.0.1")
        reader = stack.enter_context(Reader(text, tmp_path, pytestconfig.rootpath, **environment))
        reader.follow("mosquitto -c")
        wait_until(lambda: listening(mqtt_port), "the broker")
        assert reader.follow("gridflock check").count("warning") == 2
        reader.follow("gridflock run")
        token = {"Authorization": f"Bearer {reader.login('dashboard')}"}
        web = stack.enter_context(
            httpx.Client(
                base_url=environment["GRIDFLOCK_URL"], headers=token, timeout=60, trust_env=False
            )
        )

        def view(path):
            return web.get(f"/api/v1/{path}").json()

        wait_until(lambda: listening(http_port), "the daemon")
        wait_until(lambda: web.get("/readyz").is_success, "the solver", START_DEADLINE_S)
        reader.follow("gridflock status")

        def log_in(client):
            client.username_pw_set("site", reader.login("broker"))

        mqtt = stack.enter_context(Devices(mqtt_port, prepare=log_in))
        house = House(stack.enter_context(Wires()), mqtt)
        reader.follow("mosquitto_sub", house.until)
        house.until(lambda: view("status")["state"] == "ok", "the meter to be read")
        assert "Headroom A" in reader.follow("gridflock status", house.until)
        reader.follow("curl", house.until)
        house.until(lambda: view("status")["objective"] == "price", "the prices")

        def connect(name, version):
            login = base64.b64encode(f"{name}:{reader.login(name)}".encode()).decode()
            url, headers = f"ws://127.0.0.1:{ocpp_port}/ocpp", {"Authorization": f"Basic {login}"}
            return house.wires.add(url, name, version, additional_headers=headers)

        left, right = connect("left", "1.6"), connect("right", "2.0.1")
        house.until(lambda: view("stations")["counts"]["ok"] == 2, "both stations")
        reader.follow("gridflock stations", house.until)
        left.plug(), right.plug()
        house.until(lambda: len(left.profiles) == len(right.profiles) == 2, "both profiles")
        assert "Waiting" in reader.follow("gridflock device", house.until)
        assert house.cars_a() == 0 and view("devices/right:1")["schedule"]

        reader.follow("--charge-now", house.until)
        house.until(lambda: house.cars_a() > 15.8, "full power")
        house.other_a += OVEN_A
        house.until(lambda: 6 <= house.cars_a() <= FUSE_A - house.other_a, "the car to give way")
        assert "30.0 kWh" in reader.follow("--departure", house.until)
        assert view("status")["last_rejection"] is None and web.get("/").is_success

        reader.follow("kill", house.until)
        wait_until(lambda: not listening(mqtt_port), "the broker to stop")
        assert not reader.blocks and not listening(http_port)
        assert "Traceback" not in (reader.site / "gridflock.log").read_text()

"""The image starts, plans and reports its health."""

import json
import subprocess
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import pytest

from support.servers import DEADLINE_S, free_port, program, wait_until


def kernels(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*.nbi")}


def test_the_image_plans_for_a_device_as_an_unprivileged_user_with_a_read_only_install(
    image, broker
):
    assert image.arguments("USER")[-1].split(":")[0] not in ("0", "root")
    command = [
        word for line in ("ENTRYPOINT", "CMD") for word in json.loads(*image.arguments(line))
    ]
    health_check = json.loads(image.arguments("HEALTHCHECK")[0].partition(" CMD ")[2])
    address = f"127.0.0.1:{free_port()}"
    settings = {
        "GRIDFLOCK_HTTP": address,
        "GRIDFLOCK_HTTP_TOKEN": "open-sesame",
        "GRIDFLOCK_BROKER": f"mqtt://127.0.0.1:{broker.container_port}",
        "GRIDFLOCK_BROKER_USERNAME": "gridflockd",
        "GRIDFLOCK_BROKER_PASSWORD": broker.passwords["gridflockd"],
    }
    departure = (datetime.now(UTC) + timedelta(hours=4)).isoformat()
    registration = json.dumps({"departure": departure, "energy_kwh": 20, "power_kw": 11})
    as_car = ["-h", "127.0.0.1", "-p", str(broker.tls_port), "--cafile", broker.ca, "-q", "1"]
    as_car += ["-u", "car-a", "-P", broker.passwords["car-a"], "-t"]
    publish = [program("mosquitto_pub"), *as_car, "gridflock/devices/car-a/register"]
    subscribe = [program("mosquitto_sub"), *as_car, "gridflock/devices/car-a/setpoint", "-C", "1"]

    daemon = image.start(command, **settings)
    web = httpx.Client(base_url=f"http://{address}", timeout=DEADLINE_S, trust_env=False)

    def ready():
        assert daemon.poll() is None
        try:
            return web.get("/readyz").is_success
        except httpx.TransportError:
            return False

    try:
        wait_until(ready, "the daemon to be ready")
        assert image.start(health_check, **settings).wait(DEADLINE_S) == 0
        subprocess.run([*publish, "-m", registration], check=True)
        setpoint = json.loads(subprocess.check_output(subscribe, timeout=DEADLINE_S))
        status = web.get("/api/v1/status", headers={"Authorization": "Bearer open-sesame"}).json()
        assert web.get("/").is_success and web.get("/static/main.js").is_success
        daemon.terminate()
        assert daemon.wait(DEADLINE_S) == 0
    finally:
        daemon.kill()
        web.close()

    assert setpoint["power_kw"] == pytest.approx(5, abs=0.2)
    assert (status["state"], status["method"], status["devices"]) == ("ok", "exact", 1)
    assert (image.home / "gridflock.db").is_file()
    shipped, used = image.root / "opt/gridflock/kernels", Path(image.environment["NUMBA_CACHE_DIR"])
    assert kernels(used) == kernels(shipped) != {}, "the daemon had to compile"
    assert image.start(health_check, **settings).wait(DEADLINE_S) != 0

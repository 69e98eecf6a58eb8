import re
from urllib.parse import quote

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support.servers import Postgres, wait_until

PRIVATE = [
    "/metrics",
    *(f"/api/v1/{p}" for p in ("status", "plan", "sites", "devices", "devices/a")),
]


def samples(running):
    families = text_string_to_metric_families(running.http.get("/metrics").text)
    return {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}


def test_the_status_counts_the_fleet(fleet):
    status = fleet.get("status")
    assert (status["state"], status["reasons"], status["devices"]) == ("ok", [], 45)
    assert (status["charging"], status["at_risk"], status["now"]) == (1, 1, fleet.at(0))
    assert status["shortfall_kwh"] == pytest.approx(15)


def test_the_plan_puts_the_energy_in_the_cheap_hour(fleet):
    slots = fleet.get("plan")["slots"]
    assert [slot["fleet_kw"] for slot in slots[:9]] == pytest.approx([11] * 4 + [226] * 4 + [0])
    assert (slots[4]["start"], slots[4]["price"], slots[4]["limit_kw"]) == (fleet.at(1), 0.1, 500)


def test_sites_show_their_headroom(fleet):
    headroom = {site["name"]: site["headroom_kw"] for site in fleet.get("sites")["sites"]}
    assert headroom == pytest.approx({"feeder": 89, "garage": 0})


def test_pages_hold_every_device_once_with_those_at_risk_first(fleet):
    pages = [fleet.get("devices", offset=offset, limit=20) for offset in (0, 20, 40, 60)]
    ids = [device["id"] for page in pages for device in page["devices"]]
    assert [(page["total"], len(page["devices"])) for page in pages] == [
        (45, size) for size in (20, 20, 5, 0)
    ]
    assert len(set(ids)) == 45 and ids[0] == "hurried"


def test_the_list_is_searched_by_id_and_by_site(fleet):
    def ids(**query):
        return {device["id"] for device in fleet.get("devices", **query)["devices"]}

    assert ids(search="CAR-4") == {"car-40", "car-41"}
    assert ids(search="%") == {fleet.MARKUP_ID}
    assert ids(search=".*") == set()
    assert ids(site="feeder") == {"hurried", "patient", fleet.MARKUP_ID}
    assert ids(site="garage", search="pat") == {"patient"}


def test_a_device_is_found_whatever_its_id_holds(fleet):
    assert fleet.get(f"devices/{quote(fleet.MARKUP_ID, safe='')}")["id"] == fleet.MARKUP_ID


@pytest.mark.parametrize(
    ("path", "status", "named"),
    [
        ("devices/nobody", 404, "'nobody'"),
        ("devices/%ff%00", 404, "no device"),
        ("devices?site=moon", 404, "'moon'"),
        ("devices?limit=1001", 422, "limit"),
        ("devices?limit=0", 422, "limit"),
        ("devices?offset=-1", 422, "offset"),
        (f"devices?offset={10**30}", 422, "offset"),
        ("devices?offset=many", 422, "offset"),
        pytest.param("devices?search=" + "x" * 300, 422, "search", id="long search"),
        pytest.param("devices/" + "x" * 9000, 414, "8192", id="long path"),
    ],
)
def test_a_bad_request_is_told_why(fleet, path, status, named):
    answer = fleet.http.get(f"/api/v1/{path}")
    assert answer.status_code == status and named in answer.json()["detail"]


@pytest.mark.parametrize("path", ["/docs", "/redoc", "/static/%2e%2e/app.py"])
def test_nothing_else_is_served(fleet, path):
    assert fleet.http.get(path).status_code == 404


def test_metrics_give_the_fleet_the_sites_and_the_service(fleet):
    found = samples(fleet)
    assert found["gridflock_state", "ok"] == 1 and found["gridflock_state", "degraded"] == 0
    assert found["gridflock_devices",] == 45
    assert found["gridflock_shortfall_kwh",] == pytest.approx(15)
    assert found["gridflock_site_headroom_kw", "feeder"] == pytest.approx(89)
    assert found["gridflock_plan_gap",] < 1e-6
    assert found["gridflock_rejections_total",] == 0
    assert {"gridflock_queue_depth", "gridflock_solve_seconds_sum"} < {key[0] for key in found}


def test_the_manual_names_every_field_and_metric(fleet, pytestconfig):
    manual = (pytestconfig.rootpath / "docs/reference/http.md").read_text()
    documented = set(re.findall(r"`(\w+)", manual))
    plan, page = fleet.get("plan"), fleet.get("devices")
    answers = [fleet.get("status"), plan, plan["slots"][0], page, fleet.get("devices/patient")]
    assert set().union(*answers, *fleet.get("sites")["sites"]) <= documented
    metrics = re.findall(r"^# TYPE gridflock_(\w+)", fleet.http.get("/metrics").text, re.MULTILINE)
    assert {name for name in metrics if not name.endswith("_created")} <= documented


def test_an_empty_daemon_answers_everything_and_reports_no_unknown_as_zero(start):
    running = start(planning={"sites": {'a "quoted" \\ name': {}}})
    assert [running.http.get(path).status_code for path in PRIVATE] == [200] * 5 + [404]
    found = samples(running)
    assert found["gridflock_site_devices", 'a "quoted" \\ name'] == 0
    assert not {"gridflock_measured_kw", "gridflock_site_limit_kw"} & {key[0] for key in found}


def test_a_token_guards_all_data_but_not_the_probes_or_the_page(start):
    http = start(http_token="sésame").http
    for path in PRIVATE:
        for offered in (b"", b"Bearer", b"Bearer sesame", "Basic sésame".encode()):
            answer = http.get(path, headers={b"Authorization": offered})
            assert (answer.status_code, answer.headers["WWW-Authenticate"]) == (401, "Bearer")
        right = {b"Authorization": "bearer sésame".encode(), b"Host": b"fleet.example"}
        assert http.get(path, headers=right).status_code in (200, 404)
    for path in ("/healthz", "/readyz", "/", "/static/main.js"):
        assert http.get(path).status_code == http.head(path).status_code == 200


@pytest.mark.parametrize(
    ("host", "status"),
    [("localhost:1", 200), ("[::1]:1", 200), ("127.0.0.1", 200), ("localhost.example", 403)],
)
def test_without_a_token_another_sites_name_is_refused(fleet, host, status):
    assert fleet.http.get("/api/v1/status", headers={"Host": host}).status_code == status


def test_a_standby_and_a_daemon_without_its_database_are_alive_but_not_ready(start):
    def probes(running):
        return [running.http.get(path).status_code for path in ("/healthz", "/readyz")]

    with Postgres() as postgres:
        database = postgres.new_database()
        with start(database=database, lease_seconds=20) as leader:
            with start(database=database, lease_seconds=20) as standby:
                assert (probes(leader), probes(standby)) == ([200, 200], [200, 503])
                assert samples(standby)["gridflock_state", "standby"] == 1
                assert "standby" in standby.http.get("/api/v1/devices/car").json()["detail"]
            postgres.kill()
            wait_until(lambda: probes(leader) == [200, 503], "the outage to show")
            assert samples(leader)["gridflock_state", "degraded"] == 1

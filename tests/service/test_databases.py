"""Other people's databases, and whatever text and numbers a device may send to them."""

import asyncio
import contextlib
import json
import math
import os
import random
import signal

import pytest
import sqlalchemy as sa

from gridflockd.config import Config
from gridflockd.control.base.outputs import Finished, Record
from gridflockd.control.base.settings import Settings
from gridflockd.protocol.setpoints import setpoint_messages
from gridflockd.service.clock import ManualClock
from gridflockd.service.context import Context
from gridflockd.service.recorder import Recorder
from gridflockd.store import database as database_module
from gridflockd.store import journal, lease, schema, text
from gridflockd.store.database import Database, StoreError
from gridflockd.store.migrate import migrate
from gridflockd.store.state import Store
from support.daemon import DaemonThread, stamp
from support.servers import PgBouncer

NOW = 1_800_000_000.0
NAMES = ["car", "Łódź-1", "ó", "🚗" * 128, "a b", "%s", "'\"\\", "{a,b}", "NULL", "\\u0000"]
TEXTS = [*NAMES, "s\0", "\0", "\n", "\x7f\x80", "\ufffe", text.MARK, f'{text.MARK}"a"']
OPTIONAL = ["reserve_kwh", "precondition_minutes", "target_soc_percent"]
NUMBERS = [0, -0.0, 5e-324, 1e-9, 0.001, 1, 11, 1e4, 1e6, 1e12, 2**63, 2**64 - 1, 1.7e308, -1]


@pytest.fixture(params=["sqlite", "UTF8", "LATIN1", "SQL_ASCII"])
def database(request, sqlite_url):
    url = sqlite_url
    if request.param != "sqlite":
        url = request.getfixturevalue("postgres").new_database(request.param)
    with opened(url) as database:
        yield database


@contextlib.contextmanager
def opened(url):
    with contextlib.closing(Database(url)) as database:
        migrate(database)
        yield database


def new_store(database):
    return Store(database, lease.acquire(database, "höst", 0))


def all_records(store):
    return {(kind, key): value for chunk in store.read_records() for kind, key, value in chunk}


def test_any_text_comes_back_as_it_went_in(database):
    texts = [*TEXTS, "\ud800"]
    sessions = {
        number: Finished(each, each, each, 0.0, 1.0, 2.0, 5.0, 4.0, 4.5, math.inf, 11.0)
        for number, each in enumerate(texts, 1)
    }
    store = new_store(database)
    store.checkpoint(0, [Record("a", each, {"id": each}) for each in texts], sessions)
    assert all_records(store) == {("a", each): {"id": each} for each in texts}
    assert store.read_history(99, 0) == sessions
    store.checkpoint(
        0, [Record("a", each, None) for each in texts], {99: sessions[1]._replace(arrival=math.nan)}
    )
    assert (all_records(store), store.last_finished()) == ({}, 99)


def test_a_key_that_the_first_release_stored_in_latin1_stays_one_record(postgres):
    with opened(postgres.new_database("LATIN1")) as database:
        with database.transaction() as connection:
            connection.execute(sa.insert(schema.records).values(kind="a", key="ó", value='"ó"'))
        store = new_store(database)
        assert all_records(store) == {("a", "ó"): "ó"}
        store.checkpoint(0, [Record("a", "ó", {"new": 1})], {})
        assert [*store.read_records()] == [[("a", "ó", {"new": 1})]]
        store.checkpoint(0, [Record("a", "ó", None)], {})
        assert all_records(store) == {}


def random_message(rng, now):
    """Valid but for a field or two, so that many odd values are accepted."""

    def odd(usual, unusual):
        return rng.choice(unusual) if rng.random() < 0.15 else usual

    def moment(seconds):
        return odd(stamp(now + seconds), [stamp(now + 1e-3), stamp(0), "9999-12-31T23:59:59Z"])

    verb = rng.choice(["register", "register", "meter", "meter", "unregister", "signal"])
    if verb == "signal":
        topic = rng.choice(["signals/price", "signals/demand", "sites/ø/limit", "sites/ø/demand"])
        rows = [{"start": moment(0), "end": moment(3600), "value": odd(20, NUMBERS)}]
        return topic, json.dumps(rows).encode(), False
    item = {}
    if verb == "register":
        item = {
            "departure": moment(rng.uniform(60, 9000)),
            "energy_kwh": odd(9, NUMBERS),
            "power_kw": odd(11, NUMBERS),
            "min_power_kw": odd(0, NUMBERS),
            "priority": odd(0, NUMBERS),
            "efficiency": odd(1, NUMBERS),
            "site": odd("ø", TEXTS),
            "session_id": rng.choice(TEXTS),
            "sent_at": odd(None, [moment(0)]),
        }
        item |= odd({}, [{"driver": each} for each in TEXTS])
        item |= odd({}, [{name: each} for name in OPTIONAL for each in NUMBERS])
        if rng.random() < 0.2:
            del item["energy_kwh"]
            item |= {"capacity_kwh": odd(60, NUMBERS), "soc_percent": odd(50, NUMBERS)}
    elif verb == "meter":
        item = {"at": moment(0), "total_kwh": odd((now - NOW) / 400, NUMBERS)}
        item |= {"power_kw": odd(9, [*NUMBERS, "nan", "1e999"]), "soc_percent": odd(None, NUMBERS)}
    device = odd(rng.choice(NAMES), TEXTS)
    if len(device) % 2:
        return f"devices/{device}/{verb}", json.dumps(item).encode(), rng.random() < 0.1
    gateway = NAMES[len(device) % len(NAMES)]
    return f"gateways/{gateway}/{verb}", json.dumps([item | {"id": device}]).encode(), False


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
async def test_no_message_blocks_a_checkpoint_or_a_start(database, caplog):
    """Each round is a start, messages, plans, and a checkpoint or else a crash."""
    rng = random.Random(os.environ.get("FUZZ_SEED", "0"))
    settings = Settings.model_validate({"limit_kw": 50, "sites": {"ø": {"limit_kw": 22}}})
    now, accepted, sessions = NOW, 0, {}

    def sessions_of(controller):
        found = {name: controller.views.device(name, now) for name in NAMES}
        return {name: view["session_id"] for name, view in found.items() if view}

    for _ in range(int(os.environ.get("FUZZ_ROUNDS", "12"))):
        context = Context(Config(planning=settings), ManualClock(now))
        with contextlib.closing(Recorder(context, new_store(database))) as recorder:
            await recorder.restore()
            await recorder.recall_history()
            controller = recorder.controller
            assert sessions_of(controller) == sessions
            replies = await recorder.commit([random_message(rng, now) for _ in range(40)])
            accepted += sum(reply.payload.count(b'"accepted"') for reply in replies)
            if rng.random() < 0.7:
                for batch in controller.batches_due(now):
                    setpoint_messages(batch)
                saving = asyncio.create_task(recorder.keep_saving())
                await recorder.save()
                saving.cancel()
                await recorder._worker.run(lambda: None)  # Its pruning would meet the next start.
                assert context.problems.reasons() == []
            sessions = sessions_of(controller)
        now += rng.choice([1, 60, 900])
    assert accepted > 60
    assert [record.exc_info for record in caplog.records if record.exc_info] == []


@pytest.mark.parametrize(
    ("encoding", "device", "session_id"),
    [("UTF8", "car", "s\0"), ("LATIN1", "Łódź-1", "s"), ("SQL_ASCII", "Łódź-1", "ó")],
)
def test_a_database_whose_journal_the_first_release_could_not_fold_recovers(
    postgres, broker, devices, encoding, device, session_id
):
    url = postgres.new_database(encoding)
    fields = {"departure": stamp(NOW + 3600), "energy_kwh": 50, "power_kw": 11}
    register = json.dumps(fields | {"session_id": session_id}).encode()
    messages = [
        (f"devices/{device}/register", register, False),
        (f"devices/{device}/unregister", b"{}", False),
        (f"devices/{device}2/register", register, False),
    ]
    with opened(url) as database:
        new_store(database).append(1, NOW, journal.pack(messages))
        for _ in range(2):
            with DaemonThread(ManualClock(NOW + 1), broker=broker.url, database=url) as daemon:
                daemon.settle()
                assert daemon.status()["state"] == "ok"
                assert devices.wait_power(f"{device}2", 11)["session_id"] == session_id
        store = new_store(database)
        assert store.read_journal() == []
        assert [each[:2] for each in store.read_history(9, 0).values()] == [(device, session_id)]


def test_pgbouncer_may_pool_by_transaction(postgres, broker, devices, check, caplog):
    with PgBouncer(postgres) as pool:
        settings = {"broker": broker.url, "database": pool.new_database(), "lease_seconds": 2}
        for start in range(2):
            with DaemonThread(**settings) as daemon:
                for number in range(12):
                    devices.register(f"car{start}-{number}")
                    devices.wait_power(f"car{start}-{number}", 11)
                assert daemon.wait_state("ok")["devices"] == 12 * (start + 1)
                assert check(**settings).exit_code == 0
    assert [vars(record) for record in caplog.records if record.msg == "degraded"] == []


def test_a_wait_for_a_lock_or_a_frozen_server_ends(postgres, monkeypatch):
    monkeypatch.setattr(database_module, "_LATE_ANSWER_S", 1)
    with opened(postgres.new_database()) as database:
        with database.transaction() as other:
            other.execute(sa.text("LOCK TABLE journal"))
            with pytest.raises(StoreError, match="timeout"), database.transaction(0.2) as waiting:
                waiting.execute(sa.select(schema.journal))
        with database.transaction() as connection:
            backend = connection.scalar(sa.text("SELECT pg_backend_pid()"))
        os.kill(backend, signal.SIGSTOP)
        try:
            with pytest.raises(StoreError), database.transaction(0.2):
                pass
            assert new_store(database).read_journal() == []
        finally:
            os.kill(backend, signal.SIGCONT)


@pytest.mark.parametrize("lacking", ["INSERT", "UPDATE"])
def test_check_finds_a_missing_privilege(postgres, check, lacking):
    url, user = postgres.new_database(), f"without_{lacking.lower()}"
    with opened(url) as database, database.transaction() as connection:
        connection.exec_driver_sql(
            f"CREATE ROLE {user} LOGIN; GRANT ALL ON ALL TABLES IN SCHEMA public TO {user};"
            f" REVOKE {lacking} ON records FROM {user}"
        )
    result = check(database=url.replace("gridflock@", f"{user}@"))
    assert (result.exit_code, "permission denied for table records" in result.stdout) == (2, True)


def test_check_finds_another_programs_table(database_url, check):
    with contextlib.closing(Database(database_url)) as database, database.transaction() as theirs:
        theirs.exec_driver_sql("CREATE TABLE history (theirs INTEGER)")
    result = check(database=database_url)
    assert (result.exit_code, "a table named history" in result.stdout) == (2, True)

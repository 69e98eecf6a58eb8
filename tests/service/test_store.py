"""The same tests on SQLite and on Postgres."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest
import sqlalchemy as sa
from alembic.autogenerate import compare_metadata
from alembic.runtime.migration import MigrationContext
from hypothesis import given
from hypothesis import strategies as st

from gridflockd.control.base.outputs import Finished, Record
from gridflockd.errors import ConfigError
from gridflockd.store import journal, lease, schema, state
from gridflockd.store.database import Database, StoreError
from gridflockd.store.migrate import migrate, pending_migrations
from gridflockd.store.state import Store
from support.servers import wait_until


@pytest.fixture
def database(database_url):
    with contextlib.closing(Database(database_url)) as database:
        migrate(database)
        yield database


@pytest.fixture
def shared(postgres):
    with contextlib.closing(Database(postgres.new_database())) as database:
        migrate(database)
        yield database


@pytest.fixture
def store(database):
    return Store(database, lease.acquire(database, "first", 0))


def finished(ended_at):
    return Finished("car", "s", None, 0.0, 1.0, ended_at, 5.0, 4.0, 4.5, 1.0, 11.0)


def all_records(store):
    return sorted(record for chunk in store.read_records() for record in chunk)


def test_the_migrations_build_the_declared_schema(database):
    migrate(database)
    assert pending_migrations(database) == 0
    with database.transaction() as connection:
        assert compare_metadata(MigrationContext.configure(connection), schema.metadata) == []


def test_a_failed_migration_leaves_nothing_behind(database_url):
    with contextlib.closing(Database(database_url)) as database:
        with database.transaction() as connection:
            connection.execute(sa.text("CREATE TABLE history (theirs INTEGER)"))
        with pytest.raises(StoreError, match="already exists"):
            migrate(database)
        with database.transaction() as connection:
            assert sa.inspect(connection).get_table_names() == ["history"]


def test_a_database_from_a_newer_release_is_refused(database):
    with database.transaction() as connection:
        connection.execute(sa.text("UPDATE alembic_version SET version_num = '9999'"))
    with pytest.raises(ConfigError, match=r"newer release.*'9999'.*Upgrade Gridflock"):
        migrate(database)


def test_a_checkpoint_replaces_the_journal_by_records(store):
    odd = """'); DROP TABLE records; -- %s :x "ø{},\\"""
    for number in (1, 2, 3):
        store.append(number, 10.0 * number, b"\x00\xff")
    store.checkpoint(1, [Record("a", odd, {"x": odd}), Record("a", "gone", {"x": 1})], {})
    store.checkpoint(2, [Record("b", odd, {"x": 0.1 + 0.2}), Record("a", "gone", None)], {})
    assert all_records(store) == [("a", odd, {"x": odd}), ("b", odd, {"x": 0.1 + 0.2})]
    assert store.read_journal() == [(3, 30.0, b"\x00\xff")]


def test_a_write_whose_answer_was_lost_can_be_repeated(store):
    for attempt in (1.0, 2.0):
        store.append(2, attempt, b"batch")
        store.checkpoint(1, [Record("a", "k", {"attempt": attempt})], {1: finished(5.0)})
    assert store.read_journal() == [(2, 2.0, b"batch")]
    assert all_records(store) == [("a", "k", {"attempt": 2.0})]
    assert store.read_history(99, 0.0) == {1: finished(5.0)}


def test_a_failed_checkpoint_changes_nothing(store):
    store.append(1, 1.0, b"batch")
    with pytest.raises(StoreError):
        store.checkpoint(1, [Record("a", "k", {})], {1: finished(1.0)._replace(device=None)})
    assert (all_records(store), len(store.read_journal())) == ([], 1)


def test_history_is_read_and_pruned_in_chunks(store, monkeypatch):
    monkeypatch.setattr(state, "CHUNK_ROWS", 4)
    store.checkpoint(0, [], {number: finished(float(number)) for number in range(1, 11)})
    assert list(store.read_history(store.last_finished(), 0.0)) == [10, 9, 8, 7]
    assert list(store.read_history(6, 5.0)) == [6, 5]
    assert [store.prune(ended_before=8.0), store.prune(ended_before=8.0)] == [True, False]
    assert list(store.read_history(10, 0.0)) == [10, 9, 8]


def test_a_replaced_leader_can_write_nothing(database, store):
    successor = Store(database, lease.acquire(database, "second", 60))
    for write in (
        lambda: store.append(1, 1.0, b"late"),
        lambda: store.checkpoint(1, [Record("a", "k", {})], {}),
        lambda: store.prune(1.0),
    ):
        with pytest.raises(lease.FencedError):
            write()
    assert (all_records(successor), successor.read_journal()) == ([], [])


def test_a_lease_is_exclusive_until_it_is_released(shared):
    epoch = lease.acquire(shared, "first", 600)
    assert lease.acquire(shared, "second", 600) is None
    lease.extend(shared, epoch, 0)
    assert lease.acquire(shared, "second", 600) == epoch + 1
    with pytest.raises(lease.FencedError):
        lease.extend(shared, epoch, 600)


def test_an_open_write_blocks_neither_a_renewal_nor_a_takeover(shared):
    epoch = lease.acquire(shared, "paused", 600)
    with pytest.raises(StoreError), shared.transaction() as paused:
        lease.fence(paused, epoch)
        paused.execute(sa.insert(schema.records).values(kind="a", key="k", value="{}"))
        lease.extend(shared, epoch, 0)
        assert lease.acquire(shared, "second", 600) == epoch + 1
    assert all_records(Store(shared, epoch + 1)) == []


def test_of_daemons_that_start_together_exactly_one_leads(postgres):
    url = postgres.new_database()

    def start(name):
        with contextlib.closing(Database(url)) as database:
            migrate(database)

            def elect():
                with contextlib.suppress(StoreError):
                    return [lease.acquire(database, name, 600)]

            return wait_until(elect)[0]

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(start, "abcd"), key=bool) == [None, None, None, 1]


@given(st.lists(st.tuples(st.text(), st.binary(), st.booleans())))
def test_the_journal_gives_back_what_went_in(messages):
    assert list(journal.unpack(journal.pack(messages))) == messages

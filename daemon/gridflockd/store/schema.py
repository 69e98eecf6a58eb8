"""The tables, as the newest migration leaves them. Times are Unix seconds."""

from sqlalchemy import (
    BigInteger,
    Boolean,
    Column,
    Double,
    Integer,
    LargeBinary,
    MetaData,
    Table,
    Text,
)

metadata = MetaData()

# In SQLite only INTEGER makes the key the row's own id.
_Serial = BigInteger().with_variant(Integer(), "sqlite")

# One row. Each new leader raises the epoch, and every write checks it. The epoch is unique so that
# Postgres counts it as a key: a writer's lock on it then blocks a takeover but not a renewal.
lease = Table(
    "lease",
    metadata,
    Column("id", Integer, primary_key=True, autoincrement=False),
    Column("epoch", BigInteger, nullable=False, unique=True),
    Column("holder", Text, nullable=False),
    Column("expires_at", Double, nullable=False),
)

# Batches of messages that are committed but not yet folded into the records.
journal = Table(
    "journal",
    metadata,
    Column("id", _Serial, primary_key=True, autoincrement=False),
    Column("received_at", Double, nullable=False),
    Column("messages", LargeBinary, nullable=False),
)

# The controller's state, as JSON.
records = Table(
    "records",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("key", Text, primary_key=True),
    Column("value", Text, nullable=False),
)

# Finished sessions.
history = Table(
    "history",
    metadata,
    Column("id", _Serial, primary_key=True, autoincrement=False),
    Column("device", Text, nullable=False),
    Column("session_id", Text, nullable=False),
    Column("site", Text),
    Column("arrival", Double, nullable=False),
    Column("departure", Double, nullable=False),
    Column("ended_at", Double, nullable=False, index=True),
    Column("energy_kwh", Double, nullable=False),
    Column("delivered_kwh", Double, nullable=False),
    Column("drawn_kwh", Double, nullable=False),
    Column("shortfall_kwh", Double, nullable=False),
    Column("power_kw", Double, nullable=False),
)

# OCPP stations. Only `holder`, the process that the station last connected to, may save a row.
# `busy` says that it has work even while offline. `health` and `state` are JSON.
stations = Table(
    "stations",
    metadata,
    Column("id", Text, primary_key=True),
    Column("holder", Text, nullable=False),
    Column("saved_by", Text),
    Column("busy", Boolean, nullable=False),
    Column("online", Boolean, nullable=False),
    Column("troubled", Boolean, nullable=False),
    Column("health", LargeBinary),
    Column("state", LargeBinary),
)

# The living processes that serve stations.
holders = Table(
    "holders",
    metadata,
    Column("id", Text, primary_key=True),
    Column("expires_at", Double, nullable=False),
)

# OCPP transactions. Tags are in lower case.
transactions = Table(
    "transactions",
    metadata,
    Column("station", Text, primary_key=True),
    Column("id", Text, primary_key=True),
    Column("started_at", Double, primary_key=True),
    Column("connector", Integer, nullable=False),
    Column("tag", Text, index=True),
    Column("ended_at", Double, index=True),
    Column("energy_kwh", Double, nullable=False),
    Column("slept", Boolean, nullable=False),
)

# The secret in each device's link for drivers.
links = Table(
    "links",
    metadata,
    Column("device", Text, primary_key=True),
    Column("secret", Text, nullable=False, unique=True),
)

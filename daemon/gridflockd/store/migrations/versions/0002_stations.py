"""OCPP stations, the processes that hold them, their transactions, and drivers' links."""

import sqlalchemy as sa
from alembic import op

revision = "0002"
down_revision = "0001"


def upgrade() -> None:
    op.create_table(
        "stations",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("holder", sa.Text, nullable=False),
        sa.Column("saved_by", sa.Text),
        sa.Column("busy", sa.Boolean, nullable=False),
        sa.Column("online", sa.Boolean, nullable=False),
        sa.Column("troubled", sa.Boolean, nullable=False),
        sa.Column("health", sa.LargeBinary),
        sa.Column("state", sa.LargeBinary),
    )
    op.create_table(
        "holders",
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("expires_at", sa.Double, nullable=False),
    )
    op.create_table(
        "transactions",
        sa.Column("station", sa.Text, primary_key=True),
        sa.Column("id", sa.Text, primary_key=True),
        sa.Column("started_at", sa.Double, primary_key=True),
        sa.Column("connector", sa.Integer, nullable=False),
        sa.Column("tag", sa.Text, index=True),
        sa.Column("ended_at", sa.Double, index=True),
        sa.Column("energy_kwh", sa.Double, nullable=False),
        sa.Column("slept", sa.Boolean, nullable=False),
    )
    op.create_table(
        "links",
        sa.Column("device", sa.Text, primary_key=True),
        sa.Column("secret", sa.Text, nullable=False, unique=True),
    )

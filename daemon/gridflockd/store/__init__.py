"""Durable state in SQLite or Postgres."""

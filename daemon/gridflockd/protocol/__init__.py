"""Gridflock's own topics and JSON, with no I/O."""

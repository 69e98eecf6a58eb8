"""Executable schedules on exact event times, under a tree of limits."""

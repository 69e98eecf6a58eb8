"""Exactly optimal charging plans for fleets of any size."""

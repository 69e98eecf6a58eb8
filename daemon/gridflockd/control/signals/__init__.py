"""Prices, carbon, other demand and limits over time."""

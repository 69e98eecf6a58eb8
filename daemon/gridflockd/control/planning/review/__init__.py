"""Keeps the plans of a large fleet that are still optimal, and proves that they are."""

"""Benchmarks of what the flow cannot plan alone: lines and batteries."""

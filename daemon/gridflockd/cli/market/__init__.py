"""The commands of an aggregator."""

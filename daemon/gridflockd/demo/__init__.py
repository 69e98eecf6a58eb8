"""Simulated cars that talk real MQTT to a daemon on a fast clock."""

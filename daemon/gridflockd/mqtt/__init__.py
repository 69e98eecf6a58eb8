"""The adapter between the daemon and an MQTT broker."""

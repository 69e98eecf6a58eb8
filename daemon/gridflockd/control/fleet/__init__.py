"""The state of every device, as columns."""

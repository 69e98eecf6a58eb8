"""The daemon is killed again and again, while a fleet goes on around it."""

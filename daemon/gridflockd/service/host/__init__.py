"""The process that the daemon lives in: its signals, logs, tuning and systemd."""

"""The HTTP API, the probes, the metrics and the dashboard. Nothing here changes any state."""

from gridflockd.web.app import create_app

__all__ = ["create_app"]

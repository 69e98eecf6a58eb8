"""The HTTP API, the probes, the metrics, the dashboard and the driver's page."""

from gridflockd.web.app import create_app

__all__ = ["create_app"]

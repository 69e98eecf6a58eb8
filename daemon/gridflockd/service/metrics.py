"""The service's own Prometheus metrics. Those of the fleet come from the controller's views."""

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

_SECONDS = (0.001, 0.005, 0.02, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = CollectorRegistry()

        def counter(name: str, meaning: str) -> Counter:
            return Counter(name, meaning, namespace="gridflock", registry=registry)

        def seconds(name: str, meaning: str, *labels: str) -> Histogram:
            return Histogram(
                name, meaning, labels, namespace="gridflock", registry=registry, buckets=_SECONDS
            )

        self.messages = counter("messages", "MQTT messages committed.")
        self.rejections = counter("rejections", "Messages and gateway items rejected.")
        self.setpoints = counter("setpoint_messages", "Setpoint messages published.")
        self.solve_failures = counter("solve_failures", "Plans that failed or overran.")
        self.solve_seconds = seconds("solve_seconds", "Time to make a plan.", "scope")
        self.commit_seconds = seconds("commit_seconds", "Time to commit a batch of messages.")
        self.queue_depth = Gauge(
            "gridflock_queue_depth",
            "Messages waiting to be committed (in) or confirmed by the broker (out).",
            ["queue"],
            registry=registry,
        )

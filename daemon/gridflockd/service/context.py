"""What outlives a term of leadership and is shared by all its parts."""

from dataclasses import dataclass, field

from gridflockd.config import Config
from gridflockd.service.clock import Clock
from gridflockd.service.metrics import Metrics
from gridflockd.service.problems import Problems


@dataclass
class Context:
    config: Config
    """A reload replaces it, and then starts another term."""
    clock: Clock
    problems: Problems = field(default_factory=Problems)
    metrics: Metrics = field(default_factory=Metrics)

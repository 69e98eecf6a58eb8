"""Importing this loads what a daemon spends its first seconds on."""

import gridflockd.cli
import gridflockd.service.host.process  # noqa: F401
from gridflockd.control.planning.rehearsal import rehearse_models
from gridflockd.control.warmup import warm_up

warm_up()
rehearse_models()

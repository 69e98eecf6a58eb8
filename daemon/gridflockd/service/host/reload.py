"""Which of a changed configuration a running daemon can take up."""

import logging

from gridflockd.config import Config, ConfigError
from gridflockd.control.controller import Controller

log = logging.getLogger(__name__)

_OF_THE_CENTRAL_SYSTEM = (
    "stations",
    "tags",
    "allowed_tags",
    "default_stay_hours",
    "default_energy_kwh",
)


def revised(running: Config, read: Config, controller: Controller) -> Config:
    """The running configuration with the planning settings that were read. Raises ConfigError if
    that would take a limit away from devices or stations that are under it."""
    planning = read.planning
    waiting = [
        name for name in Config.model_fields if getattr(running, name) != getattr(read, name)
    ]
    if running.ocpp:
        kept = {name: getattr(running.planning, name) for name in _OF_THE_CENTRAL_SYSTEM}
        waiting += [name for name, value in kept.items() if getattr(planning, name) != value]
        planning = planning.model_copy(update=kept)
    used = controller.sites_in_use() | {station.site for station in planning.stations.values()}
    if lost := sorted(site for site in used if site is not None and site not in planning.sites):
        raise ConfigError(f"site {lost[0]!r} has been removed, but still has devices or stations")
    if waiting := [name for name in waiting if name != "planning"]:
        log.warning(
            "these settings change only at a restart", extra={"settings": ", ".join(waiting)}
        )
    return running.model_copy(update={"planning": planning})

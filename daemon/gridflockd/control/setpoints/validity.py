"""How long a setpoint is valid, and how often it is renewed."""

import numpy as np

from gridflockd.control.base.curves import Ints, Pieces
from gridflockd.control.base.settings import Settings


def renewal_period_ms(settings: Settings) -> int:
    return round(settings.valid_minutes * 30_000)


def expiry_ms(settings: Settings, now: int) -> int:
    """The `valid_until` of all setpoints issued now. Sharing it lets all expire at once."""
    period = renewal_period_ms(settings)
    return (now // period + 2) * period


def staggered(schedule: Pieces, expiry_milliwatt: Ints, expiry: int, reaction_ms: int) -> Ints:
    """When each schedule gives way to its expiry power. Where that would be a rise it waits, for
    the reaction time or until the schedule itself is as high, so that the falls come first."""
    valid = np.where(expiry_milliwatt > 0, expiry + reaction_ms, expiry)
    high = schedule[(schedule.power >= expiry_milliwatt[schedule.owner]) & (schedule.end > expiry)]
    np.minimum.at(valid, high.owner, np.maximum(high.start, expiry))
    return valid

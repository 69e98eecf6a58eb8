"""How long a setpoint is valid, and how often it is renewed."""

from gridflockd.control.base.settings import Settings


def renewal_period_ms(settings: Settings) -> int:
    return round(settings.valid_minutes * 30_000)


def expiry_ms(settings: Settings, now: int) -> int:
    """The `valid_until` of all setpoints issued now. Sharing it lets all expire at once."""
    period = renewal_period_ms(settings)
    return (now // period + 2) * period

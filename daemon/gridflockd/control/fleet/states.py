"""What the controller believes of a car and of its meter. The numbers are stored."""

from enum import IntEnum


class Car(IntEnum):
    WAKING = 0
    """It has not drawn yet. It is planned as if it will."""
    FOLLOWING = 1
    """It takes about what it is offered."""
    TESTING = 2
    """It may have a ceiling of its own, and is offered more in order to find out."""
    CAPPED = 3
    """It has one, and is offered only so much more that a recovery shows."""
    LAGGING = 4
    """It takes a share of its offer."""
    TAPERING = 5
    """It takes ever less."""
    PROMPTED = 6
    """It has ignored an offer, and gets its full power at once in order to wake it."""
    FULL = 7
    """It has stopped, and has probably had enough."""
    ASLEEP = 8
    """It takes nothing, although it is far from its target."""


class Register(IntEnum):
    COUNTING = 0
    STUCK = 1
    """It stands still while the power says that the car draws."""
    RACING = 2
    """It counts faster than the device can draw, and is not read again in this session."""

"""What is wrong with the service right now, for the status and the log."""

import logging

log = logging.getLogger(__name__)


class Problems:
    """One sentence for each failing activity. Only a change is logged, not every retry."""

    def __init__(self) -> None:
        self._by_activity: dict[str, str] = {}

    def __contains__(self, activity: str) -> bool:
        return activity in self._by_activity

    def __bool__(self) -> bool:
        return bool(self._by_activity)

    def report(self, activity: str, reason: str) -> None:
        if reason not in self._by_activity.values():
            log.warning("degraded", extra={"activity": activity, "reason": reason})
        self._by_activity[activity] = reason

    def clear(self, activity: str) -> None:
        if self._by_activity.pop(activity, None):
            log.info("recovered", extra={"activity": activity})

    def note(self, activity: str, reason: str | None) -> None:
        """Report the reason or, if there is none, clear the activity."""
        if reason:
            self.report(activity, reason)
        else:
            self.clear(activity)

    def forget(self) -> None:
        self._by_activity.clear()

    def reasons(self) -> list[str]:
        return list(dict.fromkeys(self._by_activity.values()))

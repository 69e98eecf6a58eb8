"""When a reading was really taken, whatever the device's clock says.

Readings that were held up come in a burst, and keep their own times. Readings that come at the pace
of their own stamps are live, so the difference between the clocks is the device's error.
"""

from gridflockd.control.base.curves import to_ms
from gridflockd.control.base.inputs import Reading
from gridflockd.control.fleet.table import DeviceTable

FUTURE_MS = 300_000
"""How far ahead of ours a device's clock may be."""
TIMELY_MS = 90_000
"""A reading that is no later than this counts as taken on receipt."""
_BURST_MS = 2000


def taken_ms(
    table: DeviceTable, row: int, reading: Reading, now: int, *, retained: bool
) -> int | None:
    """On our clock. None for a stamp in the future, until a second one shows a clock's error."""
    if reading.at is None:
        return now
    stamp = to_ms(reading.at)
    last_stamp, last_heard = table.stamp_ms.item(row), table.stamp_heard_ms.item(row)
    table.stamp_ms[row], table.stamp_heard_ms[row] = stamp, now
    at = stamp + table.skew_ms.item(row)
    waited, advanced = now - last_heard, stamp - last_stamp
    if abs(now - at) <= TIMELY_MS or (retained and at < now):
        return at
    live = last_heard > 0 and waited >= _BURST_MS and abs(advanced - waited) <= waited // 4
    stopped = advanced == 0 and waited >= _BURST_MS
    if not (live or stopped or (reading.local and not last_heard)):
        if at < now:
            return at
        if stamp > now + FUTURE_MS and not reading.local:
            return None
    table.skew_ms[row] = now - stamp
    return now

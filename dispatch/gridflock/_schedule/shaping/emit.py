"""From energy on arcs to segments of constant power."""

from gridflock._kernel import Floats
from gridflock._schedule.model.columns import Columns
from gridflock._schedule.model.compiled import entry, inlined
from gridflock._schedule.optimum.network import (
    NOISE_KW,
    Network,
    below_minimum,
    ends_the_interval,
    first_above,
    is_on,
    presence,
)
from gridflock._schedule.shaping.ledger import DUST_KWH


def emit(net: Network, turns: Floats) -> Columns:
    size = min(len(net.drawn), 12 * len(net.rated)) + len(net.arrival) + len(turns)
    while not _emit(net, turns, output := Columns.sized(len(net.rated), size + 1)):
        size *= 4
    return output


@inlined
def append(out: Columns, device: int, start: float, end: float, power: float) -> None:
    """Add a segment, or lengthen the last. When `out` is full, its last row is overwritten."""
    if end <= start or power <= 10 * NOISE_KW:
        return
    last = out.offsets[device + 1] - 1
    if (
        last >= out.offsets[device]
        and out.end[last] == start
        and abs(out.power[last] - power) <= 10 * NOISE_KW
    ):
        out.end[last], out.power[last] = end, min(out.power[last], power)
    else:
        row = min(last + 1, len(out.start) - 1)
        out.start[row], out.end[row], out.power[row] = start, end, power
        out.offsets[device + 1] = row + 1


@entry
def _emit(net: Network, turns: Floats, out: Columns) -> bool:
    """False if `out` is too short."""
    turn = 0
    for device in range(len(net.rated)):
        out.offsets[device + 1] = out.offsets[device]
        for interval in range(net.first[device], net.stop[device]):
            first_turn = turn
            while (
                turn < len(turns)
                and turns[turn, 0] == device
                and turns[turn, 1] < net.end[interval]
            ):
                power = _in_range(net, device, turns[turn, 3])
                append(out, device, turns[turn, 1], turns[turn, 2], power)
                turn += 1
            if turn == first_turn and is_on(net, device, interval):
                _emit_arc(net, device, interval, out)
        # A turn too short for the clock can start at the very end of the device's last interval.
        while turn < len(turns) and turns[turn, 0] == device:
            turn += 1
    return bool(out.offsets[-1] < len(out.start))


@inlined
def _in_range(net: Network, device: int, power: float) -> float:
    """Remove the rounding from a power that is meant to be the rating or the minimum."""
    if power >= net.rated[device] - NOISE_KW:
        return float(net.rated[device])
    return float(net.minimum[device] if 0 < power <= net.minimum[device] + NOISE_KW else power)


@inlined
def _emit_arc(net: Network, device: int, interval: int, out: Columns) -> None:
    """Constant power or, below the minimum, the minimum for a part of the time."""
    energy = net.drawn[net.base[device] + interval]
    power, duty = energy / presence(net, device, interval), 1.0
    if net.minimum[device] > 0 and below_minimum(net, device, interval) > 0:
        duty = power / net.minimum[device] if energy > DUST_KWH else 0.0
    stop = net.window[device + 1]
    window = first_above(net.departure, net.window[device], stop, net.start[interval])
    while window < stop and net.arrival[window] < net.end[interval]:
        start = max(net.start[interval], net.arrival[window])
        end = min(net.end[interval], net.departure[window])
        if duty < 1 and ends_the_interval(net, device, interval):
            start = max(start, end - duty * (end - start))
        elif duty < 1:
            end = min(end, start + duty * (end - start))
        append(out, device, start, end, _in_range(net, device, power))
        window += 1

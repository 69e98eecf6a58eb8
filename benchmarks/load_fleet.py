"""The fleet of the load benchmarks, and an MQTT client light enough not to be the bottleneck.

A full client costs as much processor time per message as the daemon does. This one speaks just
enough MQTT 3.1.1 to publish at QoS 1 and to listen at QoS 0.
"""

import itertools
import math
import os
import random
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterable
from pathlib import Path

import orjson

from tests.support.daemon import DaemonProcess, stamp
from tests.support.servers import wait_until

_CONNECT, _PUBLISH, _PUBLISH_QOS_1, _SUBSCRIBE, _SUBACK = 0x10, 0x30, 0x32, 0x82, 0x90
DEADLINE_S = 1200
START = 1_780_272_000.0  # Where a stepped clock starts: 2026-06-01T00:00Z.


def registration(chance: random.Random, now: float) -> dict:
    """A car that is plugged in now, for 4 to 14 hours, and needs 20% to 60% of that time."""
    hours, power_kw = chance.uniform(4, 14), chance.choice((3.7, 7.4, 11.0))
    energy_kwh = round(hours * power_kw * chance.uniform(0.2, 0.6), 2)
    return {"departure": stamp(now + hours * 3600), "energy_kwh": energy_kwh, "power_kw": power_kw}


def depot_car(chance: random.Random, now: float, site: str) -> dict:
    """A car of 4.14 to 11 kW that is plugged in now, and needs 5 to 40 kWh in about 12 hours."""
    return {
        "departure": stamp(now + chance.uniform(10, 14) * 3600),
        "energy_kwh": round(chance.uniform(5, 40), 2),
        "power_kw": 11,
        "min_power_kw": 4.14,
        "site": site,
    }


def price(now: float, seed: int = 0) -> list[dict]:
    """Two days of quarter-hour prices, which are lowest eight hours from now."""
    start, chance = now // 900 * 900, random.Random(seed)
    return [
        {
            "start": stamp(start + slot * 900),
            "end": stamp(start + (slot + 1) * 900),
            "value": 0.2 + 0.08 * math.cos(math.pi * slot / 32) + chance.gauss(0, 0.015),
        }
        for slot in range(192)
    ]


def demand(now: float, devices: int, swing: float = 1.0) -> list[dict]:
    """Two days of other demand, which is 3 kW for each device on average and falls from now on."""
    start = now // 900 * 900
    return [
        {
            "start": stamp(start + slot * 900),
            "end": stamp(start + (slot + 1) * 900),
            "value": devices * (3 + swing * math.cos(2 * math.pi * slot / 96)),
        }
        for slot in range(192)
    ]


def memory_mb(pid: int, field: str = "VmHWM") -> float:
    """Resident memory: its peak, or with VmRSS its present size."""
    lines = Path(f"/proc/{pid}/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith(field)) * 1024 / 1e6


def processor_s(pid: int) -> float:
    user, system = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[11:13]
    return (int(user) + int(system)) / os.sysconf("SC_CLK_TCK")


def wait_until_quiet(daemon: DaemonProcess) -> None:
    """Until no plan has been made and no setpoint has waited for two seconds."""

    def quiet() -> bool:
        before = daemon.status()
        time.sleep(2)
        after = daemon.status()
        return after["plan_id"] == before["plan_id"] and not (before["unsent"] or after["unsent"])

    wait_until(quiet, "the daemon to be quiet", DEADLINE_S)


def _text(text: str) -> bytes:
    return struct.pack("!H", len(encoded := text.encode())) + encoded


def _packet(kind: int, body: bytes) -> bytes:
    header, size = bytearray([kind]), len(body)
    while size > 127:
        header.append(size & 127 | 128)
        size >>= 7
    return bytes([*header, size]) + body


class Wire:
    """Calls `hear(topic, payload)` from a thread of its own. Topics lack the prefix."""

    def __init__(self, port: int, topics: list[str], hear: Callable[[str, bytes], None]) -> None:
        self._hear = hear
        self._ids = itertools.cycle(range(1, 65_536))
        self._subscribed = threading.Event()
        self._socket = socket.create_connection(("127.0.0.1", port))
        self._socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        filters = b"".join(_text(f"gridflock/{topic}") + b"\0" for topic in topics)
        self._socket.sendall(_packet(_CONNECT, _text("MQTT") + b"\x04\x02\0\0" + _text("load")))
        self._socket.sendall(_packet(_SUBSCRIBE, b"\0\x01" + filters))
        self._reader = threading.Thread(target=self._read, daemon=True)
        self._reader.start()
        wait_until(self._subscribed.is_set, "the subscription")

    def close(self) -> None:
        self._socket.shutdown(socket.SHUT_RDWR)
        self._reader.join()
        self._socket.close()

    def encode(self, messages: Iterable[tuple[str, object]]) -> bytes:
        return b"".join(
            _packet(
                _PUBLISH_QOS_1,
                _text(f"gridflock/{topic}") + next(self._ids).to_bytes(2) + orjson.dumps(payload),
            )
            for topic, payload in messages
        )

    def write(self, packets: bytes) -> None:
        self._socket.sendall(packets)

    def send(self, topic: str, payload: object) -> None:
        self.write(self.encode([(topic, payload)]))

    def _read(self) -> None:
        with self._socket.makefile("rb", 2**20) as stream:
            while kind := stream.read(1):
                size = 0
                for shift in (0, 7, 14, 21):
                    size |= ((byte := int.from_bytes(stream.read(1))) & 127) << shift
                    if byte < 128:
                        break
                body = stream.read(size)
                if kind[0] == _SUBACK:
                    self._subscribed.set()
                elif kind[0] & 0xF0 == _PUBLISH and len(body) == size:
                    end = 2 + int.from_bytes(body[:2])
                    self._hear(body[2:end].decode().removeprefix("gridflock/"), body[end:])

"""Devices that send a registration and two readings once, and never retry."""

import time

from tests.support.daemon import DaemonProcess, Devices, stamp

EVERY_S = 0.5
METERED_KWH = 0.01


class Newcomers:
    """They arrive much later, so that no setpoint adds to the energy that their meters show."""

    def __init__(self, devices: Devices) -> None:
        self._devices = devices
        self._names: list[str] = []
        self._due = 0.0

    def step(self, now: float) -> None:
        if now < self._due:
            return
        self._due = now + EVERY_S
        self._names.append(name := f"new{len(self._names)}")
        stay = {"arrival": stamp(now + 12 * 3600), "departure": stamp(now + 13 * 3600)}
        messages = [
            ("register", stay | {"energy_kwh": 5, "power_kw": 11}),
            ("meter", {"at": stamp(now - 10), "total_kwh": 100}),
            ("meter", {"at": stamp(now), "total_kwh": 100 + METERED_KWH}),
        ]
        for topic, payload in messages:
            self._devices.send(f"devices/{name}/{topic}", payload, wait=False)

    def finish(self) -> None:
        """Messages are served in order, so the last ack shows that all are stored."""
        self._devices.register("last", arrival=stamp(time.time() + 1800))
        self._devices.wait_ack("last")

    def done(self) -> dict[str, float]:
        return {"Devices that never retry": len(self._names)}

    def faults(self, daemon: DaemonProcess) -> dict[str, float]:
        acks, found = self._devices.acks, [daemon.device(name) for name in self._names]
        return {
            "Devices never acked": sum(
                {ack["status"] for ack in acks(name)} != {"accepted"} for name in self._names
            ),
            "Devices lost": found.count(None),
            "Devices with a wrong energy or session id": sum(
                abs(device["delivered_kwh"] - METERED_KWH) > 1e-6
                or any(ack["session_id"] != device["session_id"] for ack in acks(device["id"]))
                for device in found
                if device
            ),
        }

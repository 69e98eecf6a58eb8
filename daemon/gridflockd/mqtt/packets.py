"""PUBLISH and PUBACK on the wire, at QoS 1, in MQTT 3.1.1 and 5.

These two are nearly all the traffic. paho spends four system calls and several objects on each,
which was half of the daemon's time under load. It still handles every other packet.
"""

from collections.abc import Iterator

PUBLISH = 3
PUBACK = 4
PINGRESP = 13
DISCONNECT = 14
PINGREQ = b"\xc0\x00"
LARGEST = 2**28

_QOS_1, _QOS_BITS, _RETAIN = 0b010, 0b110, 0b001
# The kind, the packet's length, the topic's length, the packet id and no properties.
_MOST_HEADER_BYTES = 1 + 4 + 2 + 2 + 1


def publish(topic: str, payload: bytes, retain: bool, packet_id: int, mqtt_5: bool) -> bytes:
    name = topic.encode()
    no_properties = b"\0" if mqtt_5 else b""
    head = b"".join((len(name).to_bytes(2), name, packet_id.to_bytes(2), no_properties))
    fixed, size = bytearray([PUBLISH << 4 | _QOS_1 | retain]), len(head) + len(payload)
    while size > 127:
        fixed.append(size & 127 | 128)
        size >>= 7
    fixed.append(size)
    return b"".join((fixed, head, payload))


def most_bytes(topic: str, payload: bytes) -> int:
    return _MOST_HEADER_BYTES + len(topic.encode()) + len(payload)


def puback(packet_id: int) -> bytes:
    return b"\x40\x02" + packet_id.to_bytes(2)


def read_publish(packet: bytes, body: int, mqtt_5: bool) -> tuple[str, bytes, bool, int]:
    """The topic, the payload, the retained flag and the packet id, which is 0 at QoS 0."""
    at = body + 2 + (packet[body] << 8 | packet[body + 1])
    topic = packet[body + 2 : at].decode(errors="replace")
    packet_id = 0
    if packet[0] & _QOS_BITS:
        packet_id = packet[at] << 8 | packet[at + 1]
        at += 2
    if mqtt_5:
        properties_size, at = _read_size(packet, at)
        at += properties_size
    return topic, packet[at:], bool(packet[0] & _RETAIN), packet_id


def read_puback(packet: bytes, body: int) -> tuple[int, int]:
    """The packet id, and the reason code."""
    return packet[body] << 8 | packet[body + 1], packet[body + 2] if len(packet) > body + 2 else 0


def take_whole(stream: bytearray) -> Iterator[tuple[bytes, int]]:
    """Remove each complete packet from the front, and yield it with the offset of its body."""
    while stream:
        try:
            size, body = _read_size(stream, 1)
        except IndexError:
            return
        if len(stream) < body + size:
            return
        packet = bytes(stream[: body + size])
        del stream[: body + size]
        yield packet, body


def _read_size(data: bytes | bytearray, at: int) -> tuple[int, int]:
    """A number in up to four groups of seven bits, and the offset after it."""
    size = 0
    for shift in (0, 7, 14, 21):
        size |= (data[at] & 127) << shift
        at += 1
        if data[at - 1] < 128:
            return size, at
    raise ValueError("a length runs over four bytes")

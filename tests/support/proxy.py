"""An MQTT 5 proxy before a real broker, for the answers that Mosquitto cannot be made to give."""

import contextlib
import json
import socket
import threading

from gridflockd.mqtt import packets

CONNECT, SUBSCRIBE = 1, 8
SWALLOW = "swallow"


class Proxy:
    """`verdict(topic, payload)` and `refused_filters` answer in the broker's place.

    A verdict is None to pass the message on, a PUBACK's code, or SWALLOW to say nothing.
    `refused_filters` maps a filter to a SUBACK's code.
    """

    def __init__(self, broker):
        self._broker = broker
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._sockets = [self._listener]
        self._writing = threading.Lock()
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        self.verdict = lambda topic, payload: None
        self.refused_filters = {}
        self.connects = 0

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._hang_up(*self._sockets)
        for each in self._sockets:
            each.close()

    def drop_connections(self):
        self._hang_up(*self._sockets[1:])

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                broker = socket.create_connection((self._broker.host, self._broker.port))
                self._sockets += [client, broker]
                for way in ((client, broker, self._answer), (broker, client, lambda *_: None)):
                    threading.Thread(target=self._relay, args=way, daemon=True).start()

    def _relay(self, source, target, answer):
        stream = bytearray()
        with contextlib.suppress(OSError):
            while data := source.recv(65_536):
                stream += data
                for packet, body in packets.take_whole(stream):
                    own = answer(packet, body)
                    with self._writing:
                        target.sendall(packet) if own is None else source.sendall(own)
        self._hang_up(source, target)

    def _answer(self, packet, body):
        kind = packet[0] >> 4
        self.connects += kind == CONNECT
        if kind == packets.PUBLISH:
            topic, payload, _, packet_id = packets.read_publish(packet, body, True)
            code = self.verdict(topic, json.loads(payload or b"null"))
            if code is not None:
                return b"" if code == SWALLOW else b"\x40\x03%b%c" % (packet_id.to_bytes(2), code)
        elif kind == SUBSCRIBE:
            code = self.refused_filters.get(packet[body + 5 : -1].decode())
            if code is not None:
                return b"\x90\x04%b\x00%c" % (packet[body : body + 2], code)
        return None

    @staticmethod
    def _hang_up(*sockets):
        for each in sockets:
            with contextlib.suppress(OSError):
                each.shutdown(socket.SHUT_RDWR)

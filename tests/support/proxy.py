"""A loopback proxy that makes Mosquitto behave as other brokers do, a packet at a time."""

import socket
import threading
from contextlib import suppress

PUBLISH, SUBSCRIBE, SUBACK = 3, 8, 9


class Packet:
    def __init__(self, head, body):
        self.head, self.body = head, body
        self.raw, self.kind, self.flags = head + body, head[0] >> 4, head[0] & 15

    @property
    def topic(self):
        """Of a PUBLISH; else empty."""
        return self.body[2 : 2 + int.from_bytes(self.body[:2])].decode() if self.kind == PUBLISH else ""

    @property
    def filters(self):
        """Of an MQTT 3.1.1 SUBSCRIBE; else none."""
        found, at = [], 2
        while self.kind == SUBSCRIBE and at < len(self.body):
            end = at + 2 + int.from_bytes(self.body[at : at + 2])
            found.append(self.body[at + 2 : end].decode())
            at = end + 1
        return found


def _packets(sock):
    with sock.makefile("rb") as stream:
        while head := stream.read(2):
            while head[-1] & 128:
                head += stream.read(1) or b"\0"
            yield Packet(head, stream.read(sum((byte & 127) << 7 * i for i, byte in enumerate(head[1:]))))


class Proxy:
    """`up(packet, send)` gets each packet for the broker, and `down` each for the client. They pass it on
    with `send(raw)`, now or later, or hang up by raising ConnectionError."""

    def __init__(self, broker, up=None, down=None):
        self._broker, self._hooks = broker, (up, down)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"mqtt://127.0.0.1:{self._listener.getsockname()[1]}"
        self._sockets = [self._listener]

    def _accept(self):
        with suppress(OSError):
            while True:
                pair = self._listener.accept()[0], socket.create_connection(("127.0.0.1", self._broker.port))
                self._sockets += pair
                for ends, hook in zip((pair, pair[::-1]), self._hooks, strict=True):
                    threading.Thread(target=_pump, args=(*ends, hook), daemon=True).start()

    def __enter__(self):
        threading.Thread(target=self._accept, daemon=True).start()
        return self

    def __exit__(self, *_):
        for sock in self._sockets:
            _shut(sock)
            sock.close()


def _pump(source, sink, hook):
    sending = threading.Lock()

    def send(raw):
        with sending, suppress(OSError):
            sink.sendall(raw)

    with suppress(OSError, ValueError):
        sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for packet in _packets(source):
            if hook:
                hook(packet, send)
            else:
                send(packet.raw)
    _shut(source)
    _shut(sink)


def _shut(sock):
    with suppress(OSError):
        sock.shutdown(socket.SHUT_RDWR)

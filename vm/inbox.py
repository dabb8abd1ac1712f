"""What reaches the BM-SC or a handset, outside the guest."""

import socket
from collections import Counter
from contextlib import suppress
from threading import Event, Thread

SO_RCVBUFFORCE = 33


class Inbox:
    """Keeps each datagram that comes to a port. Tunnelled ones lose their IP and UDP headers."""

    def __init__(self, port: int, is_tunnel: bool) -> None:
        self._is_tunnel = is_tunnel
        self._in_order: list[bytes] = []
        self._copies: Counter[bytes] = Counter()
        self._closed = Event()
        self._socket = socket.socket(type=socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 8 << 20)
        self._socket.settimeout(0.1)
        self._socket.bind(("", port))
        self._thread = Thread(target=self._receive)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()
        self._socket.close()

    def copies(self, payload: bytes) -> int:
        return self._copies[payload]

    def payloads(self) -> list[bytes]:
        return self._in_order.copy()

    def _receive(self) -> None:
        while not self._closed.is_set():
            with suppress(TimeoutError):
                payload = self._socket.recv(2048)
                if self._is_tunnel:
                    payload = payload[(payload[0] & 15) * 4 + 8 :]
                self._in_order.append(payload)
                self._copies[payload] += 1

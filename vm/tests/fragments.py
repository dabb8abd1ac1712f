"""The backends agree on a floor message that arrives in IP fragments."""

import socket
import struct

from .. import network
from ..case import GuestTest
from ..configuration import Configuration, group_port
from ..nics import VIRTIO
from ..waiting import eventually, expect

TALKER = b"sip:" + b"a" * 230 + b"@example.org"
# The gateway passes on a field that it does not know, and this one fills the later fragments.
UNKNOWN = bytes(range(250))


class Fragments(GuestTest):
    def test_floor_message_crosses_af_xdp(self) -> None:
        self.expect_floor_message_to_cross("af_xdp")

    def test_floor_message_crosses_io_uring(self) -> None:
        self.expect_floor_message_to_cross("io_uring")

    def test_floor_message_crosses_sockets(self) -> None:
        self.expect_floor_message_to_cross("sockets")

    def expect_floor_message_to_cross(self, backend: str) -> None:
        self.start_call(Configuration(VIRTIO, backend=backend)).close()
        route = f"{VIRTIO.guest} dev {VIRTIO.name}"
        network.ip(f"route add {route} mtu lock 256")
        self.addCleanup(network.ip, f"route delete {route}")

        before = network.fragments_made()
        with socket.socket(type=socket.SOCK_DGRAM) as server:
            server.sendto(floor_taken(), (VIRTIO.guest, group_port(0) + 1))
        self.assertEqual(network.fragments_made() - before, 3)

        def is_on_the_bearer() -> None:
            floor = [payload for payload in self.bearer.payloads() if payload[8:12] == b"MCPT"]
            is_whole = any(TALKER in message and UNKNOWN in message for message in floor)
            expect(is_whole, "Floor Taken is not on the bearer")

        eventually(is_on_the_bearer)


def floor_taken() -> bytes:
    """TS 24.380: Granted Party's Identity is field 4, and Message Sequence Number field 8."""
    body = field(4, TALKER) + field(8, b"\0\1") + field(100, UNKNOWN)
    return struct.pack("!BBHI4s", 0x82, 204, len(body) // 4 + 2, 1, b"MCPT") + body


def field(identifier: int, value: bytes) -> bytes:
    return bytes([identifier, len(value)]) + value + bytes(-(len(value) + 2) % 4)

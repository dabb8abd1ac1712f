"""A switch port that tags frames, for hosts whose kernel has no VLANs."""

import fcntl
import select
import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread

from .nics import VLAN, VLAN_ID

TUNSETIFF = 0x400454CA
IFF_TAP_NO_PI = 0x1002
TAG = struct.pack("!HH", 0x8100, VLAN_ID)


@contextmanager
def trunk() -> Iterator[socket.socket]:
    """Joins the host's untagged interface to the socket given, which carries tagged frames."""
    ours, theirs = socket.socketpair(type=socket.SOCK_STREAM)
    done = Event()
    with ours, theirs, open("/dev/net/tun", "r+b", buffering=0) as tap:
        fcntl.ioctl(tap, TUNSETIFF, struct.pack("16sH22x", VLAN.name.encode(), IFF_TAP_NO_PI))

        # QEMU puts its length before each frame.
        def inward() -> None:
            with suppress(OSError):
                while not done.is_set():
                    if select.select([tap], [], [], 0.2)[0]:
                        frame = tap.read(2048)
                        tagged = frame[:12] + TAG + frame[12:]
                        ours.sendall(len(tagged).to_bytes(4, "big") + tagged)

        def outward() -> None:
            with suppress(OSError), ours.makefile("rb") as stream:
                while length := stream.read(4):
                    frame = stream.read(int.from_bytes(length, "big"))
                    if frame[12:16] == TAG:
                        tap.write(frame[:12] + frame[16:])

        threads = [Thread(target=inward), Thread(target=outward)]
        for thread in threads:
            thread.start()
        try:
            yield theirs
        finally:
            done.set()
            ours.shutdown(socket.SHUT_RDWR)
            for thread in threads:
                thread.join()

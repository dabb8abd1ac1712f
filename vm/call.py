"""A controlling server outside the guest, with a talker in each group."""

import socket
import struct
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from threading import Event, Thread

from .configuration import Configuration, group_port
from .inbox import Inbox
from .waiting import PATIENCE, eventually, expect

# Five minutes at the quickest pace.
MOST_FRAMES = 15_000
# A debug build under emulation keeps up with this on a busy host.
MOST_PACKETS_A_SECOND = 200


class Call:
    """Talks from when it is made until it is closed."""

    def __init__(self, configuration: Configuration, payload_bytes: int = 33) -> None:
        self._subnet = configuration.subnet
        self._groups = range(configuration.groups)
        self._payload_bytes = payload_bytes
        self._next = 0
        self._closed = Event()
        self._thread = Thread(target=self._talk)
        self._thread.start()

    def close(self) -> None:
        self._closed.set()
        self._thread.join()

    def await_voice(self, inbox: Inbox, seconds: float = PATIENCE) -> None:
        """Waits until each group is heard with a frame that is sent from now on."""
        first = self._next + 1

        def all_are_heard() -> None:
            numbers = range(first, self._next)
            silent = [group for group in self._groups if not self._heard(inbox, group, numbers)]
            expect(not silent, f"{len(silent)} of {len(self._groups)} groups are silent")

        eventually(all_are_heard, seconds)

    def expect_every_frame(self, inbox: Inbox, frames: int = 40) -> None:
        """The next frames of each group all arrive, unchanged and once."""
        self._expect_all(inbox, self._upcoming(frames))

    @contextmanager
    def losing_nothing(self, inbox: Inbox) -> Iterator[None]:
        """All frames that are sent during the block arrive, unchanged and once."""
        first = self._next + 1
        yield
        self._expect_all(inbox, range(first, self._upcoming(10).stop))

    def _expect_all(self, inbox: Inbox, numbers: range) -> None:
        sent = [self._frame(group, number) for group in self._groups for number in numbers]

        def all_arrived() -> None:
            lost = sum(not inbox.copies(frame) for frame in sent)
            expect(not lost, f"{lost} of {len(sent)} frames are lost")

        eventually(all_arrived)
        doubled = sum(inbox.copies(frame) > 1 for frame in sent)
        expect(not doubled, f"{doubled} of {len(sent)} frames came twice")

    def expect_only(self, inbox: Inbox, other: Inbox) -> None:
        """The next frames arrive at one place and not at the other."""
        numbers = self._upcoming(10)
        self.expect_every_frame(inbox, len(numbers) + 5)
        is_heard = any(self._heard(other, group, numbers) for group in self._groups)
        expect(not is_heard, "voice goes both by the bearer and by unicast")

    def _upcoming(self, frames: int) -> range:
        # The next one may be on its way already.
        first = self._next + 1
        return range(first, first + frames)

    def _heard(self, inbox: Inbox, group: int, numbers: range) -> bool:
        return any(inbox.copies(self._frame(group, number)) for number in numbers)

    def _frame(self, group: int, number: int) -> bytes:
        header = struct.pack("!BBHII", 0x80, 97, number, number * 320, 0x1000 + group)
        return header + bytes([(group + number) % 256]) * self._payload_bytes

    def _talk(self) -> None:
        # Each group has a source port of its own, which spreads the groups over the queues.
        sockets = [socket.socket(type=socket.SOCK_DGRAM) for _ in self._groups]
        for sender in sockets:
            sender.bind((self._subnet.host, 0))
        pause = max(0.02, len(sockets) / MOST_PACKETS_A_SECOND)
        while self._next < MOST_FRAMES and not self._closed.wait(pause):
            for group, sender in enumerate(sockets):
                # Tests take the way to the guest away in mid-call.
                with suppress(OSError):
                    to = (self._subnet.guest, group_port(group))
                    sender.sendto(self._frame(group, self._next), socket.MSG_DONTWAIT, to)
            self._next += 1
        for sender in sockets:
            sender.close()

"""What the tests have in common."""

import unittest
from typing import ClassVar

from . import service
from .call import Call
from .configuration import MB2U_PORT, Configuration
from .inbox import Inbox
from .kernel import Kernel
from .machine import Machine
from .nics import Nic, Subnet
from .shell import sh
from .waiting import PATIENCE, eventually, expect, expect_text

THROUGH_KERNEL = "mbms_packets_through_kernel_total"
WITHOUT_SOCKET = "mbms_packets_without_socket_total"
COPY = "native XDP, copy mode"
ZERO_COPY = "native XDP, zero-copy"
GENERIC = "generic XDP"


class GuestTest(unittest.TestCase):
    """Begins with the package installed, and the gateway stopped and without state."""

    kernel: ClassVar[Kernel]
    machine: ClassVar[Machine]
    modes_seen: ClassVar[set[str]] = set()

    def setUp(self) -> None:
        self.bearer = Inbox(MB2U_PORT, is_tunnel=True)
        self.addCleanup(self.bearer.close)

    def doCleanups(self) -> None:
        # The gateway goes first, so that what it holds does not hinder the rest.
        self.addCleanup(service.reset)
        super().doCleanups()

    @property
    def best_mode(self) -> str:
        """That of igb, and of virtio-net with the DMA API."""
        return ZERO_COPY if self.kernel.has_zero_copy else COPY

    def change(self, script: str, undo: str) -> None:
        self.addCleanup(sh, undo)
        sh(script)

    def pull_cable(self, nic: Nic) -> None:
        self.addCleanup(self.machine.set_cable, nic, is_in=True)
        self.machine.set_cable(nic, is_in=False)

    def talk(self, configuration: Configuration, payload_bytes: int = 33) -> Call:
        call = Call(configuration, payload_bytes)
        self.addCleanup(call.close)
        return call

    def start_call(self, configuration: Configuration, payload_bytes: int = 33) -> Call:
        """Starts the gateway, and returns a call that is heard on its bearer."""
        service.start(configuration)
        call = self.talk(configuration, payload_bytes)
        call.await_voice(self.bearer)
        eventually(service.expect_ready)
        return call

    def expect_fast_path(self, call: Call, seconds: float = PATIENCE) -> None:
        """Within the time, voice settles on AF_XDP. Then no frame is lost or goes another way."""

        def slow_counts() -> dict[str, float]:
            return {name: service.metric(name) for name in (THROUGH_KERNEL, WITHOUT_SOCKET)}

        def stays_off_the_slow_way() -> None:
            service.expect_ready()
            before = slow_counts()
            call.await_voice(self.bearer)
            call.await_voice(self.bearer)
            after = slow_counts()
            expect(after == before, f"voice misses AF_XDP: {before} became {after}")

        eventually(stays_off_the_slow_way, seconds)
        settled = slow_counts()
        call.expect_every_frame(self.bearer)
        self.assertEqual(slow_counts(), settled, "voice has left AF_XDP again")

    def expect_mode(self, link: Subnet, mode: str) -> None:
        shown = service.link(link.name)
        expect_text(mode, shown, f"the status of {link.name}")
        driver = sh(f"ethtool -i {link.name}").splitlines()[0].removeprefix("driver: ")
        self.modes_seen.add(f"{link.name} ({driver}): {shown}")

    def expect_no_restart(self) -> None:
        """A gateway that crashed and came back would pass most other checks."""
        self.assertEqual(service.unit_property("NRestarts"), "0", "systemd restarted the gateway")

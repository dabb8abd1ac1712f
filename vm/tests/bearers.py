"""A bearer whose packets cannot leave is down in every tool, and its listeners get unicast."""

from collections.abc import Iterator
from contextlib import contextmanager

from .. import network, service
from ..call import Call
from ..case import GuestTest
from ..configuration import LISTENER_PORT, Configuration
from ..inbox import Inbox
from ..nics import E1000E, FAR_BMSC, VIRTIO
from ..shell import sh
from ..waiting import ALLOWANCE, eventually, expect, expect_text

DOWN_WITHIN = 1 + ALLOWANCE
# The kernel asks three times, a second apart, before it gives a neighbour up.
ARP_SECONDS = 3

# Voice and unicast use one card and the bearer another, so that a fault hits the bearer alone.
BY_AF_XDP = Configuration(VIRTIO, other_interfaces=[E1000E], bmsc=FAR_BMSC, has_listener=True)
BY_KERNEL = Configuration(VIRTIO, bmsc=FAR_BMSC, has_listener=True)
ROUTE = f"ip route replace {FAR_BMSC} via {E1000E.host}"
NO_ROUTE = f"ip route flush {FAR_BMSC}"


class Bearers(GuestTest):
    def setUp(self) -> None:
        super().setUp()
        self.handset = Inbox(LISTENER_PORT, is_tunnel=False)
        self.addCleanup(self.handset.close)
        self.change(ROUTE, undo=NO_ROUTE)

    def test_no_route_from_the_start(self) -> None:
        sh(NO_ROUTE)
        service.start(BY_AF_XDP)
        call = self.talk(BY_AF_XDP)
        self.expect_down(call, "no route")
        sh(ROUTE)
        self.expect_up(call)

    def test_route_lost_in_a_call(self) -> None:
        call = self.start_on_the_bearer(BY_AF_XDP)
        with self.expecting_event("no route"):
            sh(NO_ROUTE)
            self.expect_down(call, "no route")
        sh(ROUTE)
        self.expect_up(call)

    def test_next_hop_that_never_answers_arp(self) -> None:
        call = self.start_on_the_bearer(BY_AF_XDP)
        silent = E1000E.address(20)
        with self.expecting_event("does not answer"):
            sh(f"ip route replace {FAR_BMSC} via {silent}")
            self.expect_down(call, "does not answer", DOWN_WITHIN + ARP_SECONDS)
        address = f"{silent}/24 dev {E1000E.name}"
        network.ip(f"address add {address}")
        self.addCleanup(network.ip, f"address delete {address}")
        self.expect_up(call)

    def test_carrier_lost_in_a_call(self) -> None:
        call = self.start_on_the_bearer(BY_AF_XDP)
        with self.expecting_event("no carrier"):
            self.pull_cable(E1000E)
            self.expect_down(call, "no carrier")
        service.expect_unready(E1000E.name)
        self.machine.set_cable(E1000E, is_in=True)
        self.expect_up(call)

    def test_firewall_that_refuses_sends(self) -> None:
        call = self.start_on_the_bearer(BY_KERNEL)
        chain = f"type filter hook output priority 0; ip daddr {FAR_BMSC} drop;"
        with self.expecting_event("refuses"):
            self.change(f"nft 'table ip t {{ chain c {{ {chain} }}; }}'", undo="nft flush ruleset")
            self.expect_down(call, "refuses")
        sh("nft flush ruleset")
        self.expect_up(call)

    def start_on_the_bearer(self, configuration: Configuration) -> Call:
        call = self.start_call(configuration)
        self.expect_up(call)
        return call

    def expect_down(self, call: Call, cause: str, seconds: float = DOWN_WITHIN) -> None:
        eventually(lambda: service.expect_metric("mbms_bearer_up", 0), seconds)

        def is_told() -> None:
            explanation = explain()
            expect("ON AIR" not in explanation.replace("NOT ON AIR", ""), explanation)
            expect_text(cause, explanation, "`group explain`")
            lines = [line for line in service.journal().splitlines() if "bearer down" in line]
            expect(any(cause in line for line in lines), f"no `bearer down` line has `{cause}`")

        eventually(is_told, seconds)
        call.expect_every_frame(self.handset)
        service.expect_metric("mbms_bearer_up", 0)

    def expect_up(self, call: Call) -> None:
        eventually(lambda: service.expect_metric("mbms_bearer_up", 1))
        call.await_voice(self.bearer)
        eventually(lambda: call.expect_only(self.bearer, self.handset))
        self.assertRegex(explain(), "^ON AIR")
        self.expect_no_restart()

    @contextmanager
    def expecting_event(self, cause: str) -> Iterator[None]:
        watcher = sh("timeout 300 mbmsctl events --no-reconnect &> /run/events & echo $!")
        try:
            eventually(lambda: expect_text("watching", sh("cat /run/events"), "`mbmsctl events`"))
            yield
            eventually(lambda: expect_text(cause, sh("cat /run/events"), "`mbmsctl events`"))
        finally:
            sh(f"kill {watcher} || true")


def explain() -> str:
    """Without the breaks at which its lines wrap."""
    return " ".join(sh("mbmsctl group explain group-0").split())

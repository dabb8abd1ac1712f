"""The gateway follows links, queues and bond members as they come, go and change."""

import time

from .. import service
from ..call import Call
from ..case import COPY, GENERIC, GuestTest
from ..configuration import Configuration
from ..nics import BOND, IGB, MEMBERS, TRUNK, VIRTIO, VLAN, VLAN_ID
from ..shell import sh
from ..waiting import ALLOWANCE, eventually

BACK_WITHIN = 2 + ALLOWANCE

MAKE_VLAN = f"""
    ip link set {TRUNK.name} up
    ip link add link {TRUNK.name} name {VLAN.name} up type vlan id {VLAN_ID}
    ip address add {VLAN.guest}/24 dev {VLAN.name}
"""
REMOVE_VLAN = f"[[ ! -e /sys/class/net/{VLAN.name} ]] || ip link delete {VLAN.name}"


class Links(GuestTest):
    def test_bond_survives_the_loss_of_a_member(self) -> None:
        self.make_bond(members=2)
        call = self.start_call(Configuration(BOND))
        self.expect_fast_path(call)
        for member in MEMBERS:
            self.expect_mode(member, COPY)

        for _ in MEMBERS:
            active = sh(f"cat /sys/class/net/{BOND.name}/bonding/active_slave")
            lost = next(member for member in MEMBERS if member.name == active)
            self.pull_cable(lost)
            self.expect_voice_back(call)
            self.machine.set_cable(lost, is_in=True)
            eventually(lambda: sh(f"! grep 'MII Status: down' /proc/net/bonding/{BOND.name}"))

    def test_member_that_joins_a_bond_is_served(self) -> None:
        self.make_bond(members=1)
        call = self.start_call(Configuration(BOND))
        sh(f"ip link set {MEMBERS[1].name} master {BOND.name}")
        self.pull_cable(MEMBERS[0])
        self.expect_voice_back(call)

    def test_vlan_that_comes_late_is_served(self) -> None:
        configuration = Configuration(VLAN)
        service.start(configuration)
        call = self.talk(configuration)
        time.sleep(2)
        service.expect_unready(VLAN.name)
        self.change(MAKE_VLAN, undo=REMOVE_VLAN)
        self.expect_voice_back(call)
        self.expect_mode(VLAN, GENERIC)

    def test_address_that_comes_late_is_served(self) -> None:
        address = f"{VIRTIO.guest}/24 dev {VIRTIO.name}"
        self.change(f"ip address delete {address}", undo=f"ip address replace {address}")
        configuration = Configuration(VIRTIO)
        service.start(configuration)
        call = self.talk(configuration)
        eventually(lambda: service.expect_unready(VIRTIO.guest))
        sh(f"ip address add {address}")
        self.expect_voice_back(call)

    def test_vlan_made_again_is_served(self) -> None:
        self.change(MAKE_VLAN, undo=REMOVE_VLAN)
        call = self.start_call(Configuration(VLAN))
        sh(REMOVE_VLAN)
        eventually(lambda: service.expect_unready(VLAN.name), BACK_WITHIN)
        sh(MAKE_VLAN)
        self.expect_voice_back(call)

    def test_card_made_again_is_served(self) -> None:
        call = self.start_call(Configuration(VIRTIO))
        device = sh(f"basename $(readlink /sys/class/net/{VIRTIO.name}/device)")
        driver = "/sys/bus/virtio/drivers/virtio_net"
        bind = f"[[ -e {driver}/{device} ]] || echo {device} > {driver}/bind; udevadm settle"
        self.change(f"echo {device} > {driver}/unbind", undo=bind)
        eventually(lambda: service.expect_unready(VIRTIO.name), BACK_WITHIN)
        sh(bind)
        self.expect_voice_back(call)
        self.expect_mode(VIRTIO, self.best_mode)

    def test_queues_that_ethtool_adds_are_served(self) -> None:
        # virtio-net refuses the change while XDP is attached. igb hashes no ports unless told to.
        self.change(
            f"ethtool -L {IGB.name} combined 1; ethtool -N {IGB.name} rx-flow-hash udp4 sdfn",
            undo=f"ethtool -L {IGB.name} combined 2",
        )
        call = self.start_call(Configuration(IGB, groups=16))
        sh(f"ethtool -L {IGB.name} combined 4")
        self.expect_voice_back(call)
        self.expect_mode(IGB, f"4 queues, {self.best_mode}")
        counts = sh(f"ethtool -S {IGB.name} | grep -E 'rx_queue_[123]_packets'").split()[1::2]
        self.assertGreater(sum(map(int, counts)), 0, "no voice met a new queue")

    def make_bond(self, members: int) -> None:
        joins = (f"ip link set {member.name} master {BOND.name}" for member in MEMBERS[:members])
        self.change(
            f"""
            ip link add {BOND.name} type bond mode active-backup miimon 100
            {"; ".join(joins)}
            ip address add {BOND.guest}/24 dev {BOND.name}
            ip link set {BOND.name} up
            """,
            undo=f"ip link delete {BOND.name}",
        )

    def expect_voice_back(self, call: Call) -> None:
        call.await_voice(self.bearer, BACK_WITHIN)
        self.expect_fast_path(call, BACK_WITHIN)
        self.expect_no_restart()

"""The host's side of the cables, in a network namespace that ends with this process."""

import ctypes
import os
from pathlib import Path

from .host import HostError, run
from .nics import BOND, FAR_BMSC, MEMBERS, NICS, TRUNK, VLAN, Subnet

CLONE_NEWNET = 0x40000000


def isolate() -> None:
    """Leaves the host's network for good. Only threads that start later come along."""
    if ctypes.CDLL(None, use_errno=True).unshare(CLONE_NEWNET) != 0:
        raise HostError(f"cannot make a network namespace: {os.strerror(ctypes.get_errno())}")
    ip("link set lo up")
    ip(f"address add {FAR_BMSC}/32 dev lo")


def wire() -> None:
    for nic in NICS:
        if nic != TRUNK:
            _add_tap(nic.name, "vnet_hdr" + (" multi_queue" if nic.queues > 1 else ""))
        if nic.has_address:
            _add_addresses(nic)

    ip(f"link add {BOND.name} up type bridge")
    for member in MEMBERS:
        ip(f"link set {member.name} master {BOND.name}")
    _add_addresses(BOND)

    _add_tap(VLAN.name, "")
    _add_addresses(VLAN)


def ip(arguments: str) -> None:
    run("ip", *arguments.split())


def fragments_made() -> int:
    names, values = Path("/proc/thread-self/net/snmp").read_text().splitlines()[:2]
    return int(values.split()[names.split().index("FragCreates")])


def _add_tap(name: str, flags: str) -> None:
    ip(f"tuntap add {name} mode tap {flags}")
    # A long queue keeps the voice that comes while the guest is stalled.
    ip(f"link set {name} txqueuelen 10000 up")


def _add_addresses(subnet: Subnet) -> None:
    for address in (subnet.host, subnet.handset):
        ip(f"address add {address}/24 dev {subnet.name}")

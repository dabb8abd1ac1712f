"""The guest's network cards, and the addresses at both ends of their cables."""

from dataclasses import dataclass

# The host has this too, and the guest reaches it only by a route that a test adds.
FAR_BMSC = "203.0.113.1"
VLAN_ID = 100


@dataclass(frozen=True)
class Subnet:
    """An interface of the guest, and the host's interface of the same name."""

    name: str
    number: int

    def address(self, last: int) -> str:
        return f"198.18.{self.number}.{last}"

    @property
    def guest(self) -> str:
        return self.address(1)

    @property
    def host(self) -> str:
        return self.address(10)

    @property
    def handset(self) -> str:
        """The host's second address, since a listener may not share its server's."""
        return self.address(11)


@dataclass(frozen=True)
class Nic(Subnet):
    device: str
    queues: int = 1
    has_address: bool = True

    @property
    def mac(self) -> str:
        return f"52:54:00:00:00:{self.number:02x}"


# A bond wants to know the speed of its members.
_VIRTIO = "virtio-net-pci,speed=1000,duplex=full"
# virtio-net offers zero-copy only where it goes through the DMA API.
_VIRTIO_WITH_DMA = f"{_VIRTIO},disable-legacy=on,iommu_platform=on"

CONTROL = Nic("control0", 0, _VIRTIO)
VIRTIO = Nic("virtio0", 1, _VIRTIO_WITH_DMA)
MULTIQUEUE = Nic("multi0", 2, f"{_VIRTIO_WITH_DMA},mq=on,vectors=10", queues=4)
IGB = Nic("igb0", 3, "igb")
E1000E = Nic("e1000e0", 4, "e1000e")
MEMBERS = (
    Nic("member0", 5, _VIRTIO, has_address=False),
    Nic("member1", 6, _VIRTIO, has_address=False),
)
TRUNK = Nic("trunk0", 7, _VIRTIO, has_address=False)
NICS = (CONTROL, VIRTIO, MULTIQUEUE, IGB, E1000E, *MEMBERS, TRUNK)

BOND = Subnet("bond0", 8)
VLAN = Subnet(f"{TRUNK.name}.{VLAN_ID}", 9)

"""Configuration files, as an operator would write them."""

from collections.abc import Sequence
from dataclasses import dataclass

from .nics import Subnet

METRICS_PORT = 9464
MB2U_PORT = 9470
LISTENER_PORT = 40000
BEARER = "north"


def group_port(group: int) -> int:
    return 20000 + 2 * group


@dataclass(frozen=True)
class Configuration:
    """Groups that receive on one subnet, and share one bearer."""

    subnet: Subnet
    groups: int = 1
    backend: str = "af_xdp"
    other_interfaces: Sequence[Subnet] = ()
    # By default, the host on the same subnet.
    bmsc: str | None = None
    # One listener, in the first group and in the bearer's coverage.
    has_listener: bool = False
    # With these keys of a `[[bmsc]]`, the bearer is activated there, under this identity.
    diameter: str | None = None
    origin_host: str | None = None

    def __str__(self) -> str:
        interfaces = [subnet.name for subnet in (self.subnet, *self.other_interfaces)]
        identity = f'origin_host = "{self.origin_host}"' if self.origin_host else ""
        return f"""
[control]
listen = "unix:/run/mbms/control.sock"

[state]
dir = "/var/lib/mbms-gateway"

[metrics]
listen = "0.0.0.0:{METRICS_PORT}"

[data_plane]
backend = "{self.backend}"
address = "{self.subnet.guest}"
interfaces = {interfaces if self.backend in ("af_xdp", "auto") else []}
{identity}

[[bearer]]
id = "{BEARER}"
multicast = "239.1.0.1"
max_bursts = 20
# Ample, so that voice which comes in a lump after a stall is within its share.
bitrate = "1 Gbit/s"
{self._way_out()}
{"".join(map(self._group, range(self.groups)))}"""

    def _way_out(self) -> str:
        if self.diameter is not None:
            return f'bmsc = "core"\nservice_areas = [1]\n\n[[bmsc]]\nid = "core"\n{self.diameter}'
        to = f"{self.bmsc or self.subnet.host}:{MB2U_PORT}"
        return f'tmgi = "00000100f110"\negress = {{ kind = "mb2u", to = "{to}" }}'

    def _group(self, group: int) -> str:
        text = f"""
[[group]]
id = "group-{group}"
uri = "sip:group-{group}@example.org"
bearers = ["{BEARER}"]
server = ["{self.subnet.host}"]
port = {group_port(group)}
"""
        if self.has_listener and group == 0:
            text += f"""
[[group.listeners]]
user = "sip:unit-1@example.org"
media = "{self.subnet.handset}:{LISTENER_PORT}"
bearers = ["{BEARER}"]
"""
        return text

"""A carrier inside the guest: freeDiameter at two SCTP addresses, before the emulated BM-SC.

The agent has a network namespace of its own, with a veth pair for each path. The host's kernel
needs no SCTP.
"""

import shlex
from dataclasses import dataclass

from .configuration import MB2U_PORT
from .nics import VIRTIO, Subnet
from .shell import sh
from .waiting import eventually, expect, expect_text

# The gateway is at each subnet's `guest` address, and the agent at its `host` address.
PATHS = (Subnet("path0", 20), Subnet("path1", 21))
CORE = Subnet("core0", 22)
AGENT = "relay.agents.example"
GATEWAY = "gw.mcptt.example"
REALM = "carrier.example"
PORT = 3868
_FOLDER = "/run/carrier"

STOP = f"""
    systemctl stop carrier-agent carrier-bmsc || true
    for link in {" ".join(link.name for link in (*PATHS, CORE))}; do
        ip link delete $link || true
    done
    ip netns delete carrier || true
    rm -rf {_FOLDER}
"""


def start(dials_port: int | None = None) -> None:
    """With a port, the agent also dials the gateway there."""
    sh(f"ip netns add carrier; mkdir {_FOLDER}; {''.join(map(_wire, (*PATHS, CORE)))}")
    sh(f"""
        cd {_FOLDER}
        echo {shlex.quote(_configuration(dials_port))} > agent.conf
        echo ALLOW_IPSEC {GATEWAY} > peers.conf
        # freeDiameter needs a certificate even without TLS.
        openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={AGENT} \\
            -keyout agent.key -out agent.pem
        # Without these it would make its own, which takes long.
        openssl genpkey -genparam -algorithm DH -pkeyopt group:ffdhe2048 -out dh.pem
        systemd-run --collect --unit carrier-bmsc mbms-perf bmsc --listen {CORE.guest}:{PORT} \\
            --realm {REALM} --forward {VIRTIO.host}:{MB2U_PORT}
    """)
    eventually(lambda: expect_text(f"{CORE.guest}:{PORT}", sh("ss -Hltn"), "`ss`"))
    sh(f"""
        systemd-run --collect --unit carrier-agent -p WorkingDirectory={_FOLDER} \\
            -p StandardOutput=file:{_FOLDER}/log -p TimeoutStopSec=2 \\
            ip netns exec carrier stdbuf -oL freeDiameterd -c ./agent.conf
    """)
    eventually(lambda: expect_text("-> 'STATE_OPEN'", log(), "the agent's log"), 60)


def log() -> str:
    return sh(f"cat {_FOLDER}/log")


def cut(path: Subnet) -> None:
    """Drops all on a path as it arrives, so that neither end sees a link or a route go."""
    chain = f'type filter hook prerouting priority 0; iifname "{path.name}" drop;'
    rules = f"nft 'table ip cut {{ chain c {{ {chain} }}; }}'"
    sh(f"{rules}; ip netns exec carrier {rules}")


def mend() -> None:
    sh("nft flush ruleset; ip netns exec carrier nft flush ruleset")


def await_path(path: Subnet, is_alive: bool) -> None:
    """Waits until the gateway's kernel holds a path to be active, or has given it up."""

    def has_the_state() -> None:
        states = [row[-1] for row in _table("remaddr") if row[0] == path.host]
        expect(states == ["2" if is_alive else "0"], f"{path.name} has the state {states}")

    eventually(has_the_state)


@dataclass(frozen=True)
class Association:
    id: str
    # The gateway's, then the agent's.
    ports: tuple[int, int]
    addresses: set[str]
    primary: str


def associations() -> list[Association]:
    """Those of the gateway."""
    found = []
    for row in _table("assocs"):
        addresses = [word for word in row if "." in word]
        # A star marks the primary path at each end.
        primary = [word[1:] for word in addresses if word.startswith("*")][-1]
        bare = {word.removeprefix("*") for word in addresses}
        found.append(Association(row[6], (int(row[11]), int(row[12])), bare, primary))
    return found


def _table(name: str) -> list[list[str]]:
    return [line.split() for line in sh(f"cat /proc/net/sctp/{name}").splitlines()[1:]]


def _wire(link: Subnet) -> str:
    return f"""
        ip link add {link.name} up type veth peer name {link.name} netns carrier
        ip address add {link.guest}/24 dev {link.name}
        ip -n carrier address add {link.host}/24 dev {link.name}
        ip -n carrier link set {link.name} up
    """


def _configuration(dials_port: int | None) -> str:
    listen_on = " ".join(f'ListenOn = "{path.host}";' for path in PATHS)
    text = f"""
Identity = "{AGENT}";
Realm = "agents.example";
{listen_on}
Port = {PORT};
SecPort = 0;
No_IPv6;
TLS_Cred = "./agent.pem", "./agent.key";
TLS_CA = "./agent.pem";
TLS_DH_File = "./dh.pem";
LoadExtension = "acl_wl.fdx" : "./peers.conf";
ConnectPeer = "bmsc.{REALM}" {{ ConnectTo = "{CORE.guest}"; Port = {PORT}; No_SCTP; No_TLS; }};
"""
    if dials_port is not None:
        addresses = " ".join(f'ConnectTo = "{path.guest}";' for path in PATHS)
        options = f"{addresses} Port = {dials_port}; No_TCP; No_TLS; TcTimer = 2;"
        text += f'ConnectPeer = "{GATEWAY}" {{ {options} }};\n'
    return text

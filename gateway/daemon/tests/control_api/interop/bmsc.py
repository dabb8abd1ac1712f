"""A BM-SC on python-diameter, which shares no code with the gateway.

It grants whatever is asked. Each message that it receives is printed as one line of tab-separated
fields: its kind, then `Group/Member=value` for each AVP. Each line of input is an order.
"""

import argparse
import itertools
import logging
import os
import sys
import threading
from collections.abc import Callable, Iterator
from typing import Any

from diameter.message import Message, MessageHeader, constants
from diameter.message.avp import Avp, AvpFloat32, AvpGrouped, AvpOctetString, AvpUnsigned32
from diameter.message.avp.avp import register
from diameter.message.avp.dictionary import AVP_DICTIONARY, AVP_VENDOR_DICTIONARY
from diameter.node import Node
from diameter.node.application import Application
from diameter.node.peer import PeerConnection

HOST, REALM = "bmsc.carrier.example", "carrier.example"
GATEWAY_HOST, GATEWAY_REALM = "default.mcptt.example", "mcptt.example"
TGPP, MB2C, GNR = 10415, 16777335, 8388663
PLMN, FLOW = bytes.fromhex("00f110"), bytes.fromhex("0102")
RESTART_COUNTER = 7
START, TERMINATED = 0, 1
KINDS = {257: "CE", 280: "DW", 282: "DP", 8388662: "GA", GNR: "GN"}
BINARY = {"TMGI", "MBMS-Service-Area", "MBMS-Cell-List", "MBMS-Flow-Identifier"}

# The library's dictionary ends at 3517.
register(3525, "FEC-Request", AvpOctetString, TGPP)
register(3526, "ROHC-Request", AvpGrouped, TGPP)
register(3527, "ROHC-Full-Header-Periodicity", AvpFloat32, TGPP)
register(3528, "ROHC-Profile", AvpUnsigned32, TGPP)
register(3532, "ROHC-Max-CID", AvpUnsigned32, TGPP)

CODES = {info["name"]: (code, TGPP) for code, info in AVP_VENDOR_DICTIONARY[TGPP].items()}
CODES |= {info["name"]: (code, 0) for code, info in AVP_DICTIONARY.items()}
OUTPUT = threading.Lock()


def avp(name: str, value: str | int | bytes | list[Avp]) -> Avp:
    return Avp.new(*CODES[name], value=value)


def values(avps: list[Avp], name: str) -> list[Any]:
    return [each.value for each in avps if each.name == name]


def flatten(avps: list[Avp], path: str = "") -> Iterator[str]:
    for each in avps:
        value = each.value
        if isinstance(value, list):
            yield from flatten(value, f"{path}{each.name}/")
            continue
        if isinstance(value, bytes):
            value = value.hex() if each.name in BINARY else value.decode()
        yield f"{path}{each.name}={str(value).encode('unicode_escape').decode()}"


def report(message: Message) -> None:
    kind = KINDS[message.header.command_code] + ("R" if message.header.is_request else "A")
    with OUTPUT:
        print(kind, *flatten(message.avps), sep="\t", flush=True)


class ReportingNode(Node):
    """Reports the messages of the base protocol, which the library answers by itself."""

    def _receive_message(self, conn: PeerConnection, msg: Message) -> None:
        super()._receive_message(conn, msg)
        if msg.header.application_id == 0:
            report(msg)


class BmSc(Application):
    def __init__(self, address: str, port: int, lifetime: int) -> None:
        super().__init__(MB2C, is_auth_application=True)
        self.user_plane = [avp("BMSC-Address", address), avp("BMSC-Port", port)]
        self.tmgis = (service.to_bytes(3, "big") + PLMN for service in itertools.count(0xABCD01))
        self.lifetime = avp("MBMS-Session-Duration", (lifetime << 7).to_bytes(3, "big"))
        self.active = b""

    def handle_request(self, message: Message) -> None:
        asked = message.avps
        avps = self.opening(values(asked, "Session-Id")[0])
        avps.append(avp("Result-Code", constants.E_RESULT_CODE_DIAMETER_SUCCESS))
        avps += [avp("Supported-Features", each) for each in values(asked, "Supported-Features")]
        avps += map(self.allocate, values(asked, "TMGI-Allocation-Request"))
        avps += map(self.change_bearer, values(asked, "MBMS-Bearer-Request"))
        for request in values(asked, "TMGI-Deallocation-Request"):
            avps += [avp("TMGI-Deallocation-Response", [tmgi]) for tmgi in request]
        self.send_answer(Message(message.to_answer().header, avps))
        report(message)

    def allocate(self, request: list[Avp]) -> Avp:
        new = itertools.islice(self.tmgis, values(request, "TMGI-Number")[0])
        tmgis = [avp("TMGI", tmgi) for tmgi in [*values(request, "TMGI"), *new]]
        return avp("TMGI-Allocation-Response", [*tmgis, self.lifetime])

    def change_bearer(self, request: list[Avp]) -> Avp:
        tmgi = values(request, "TMGI")[0]
        response = [avp("TMGI", tmgi), avp("MBMS-Flow-Identifier", FLOW)]
        if values(request, "MBMS-StartStop-Indication") == [START]:
            self.active = tmgi
            response += [self.lifetime, *self.user_plane]
            response.append(avp("Radio-Frequency", 6300))
        return avp("MBMS-Bearer-Response", response)

    def end_bearer(self) -> None:
        """Sends a GNR that says that the latest bearer is terminated."""
        bearer = [avp("TMGI", self.active), avp("MBMS-Flow-Identifier", FLOW)]
        avps = [
            *self.opening(self.node.session_generator.next_id()),
            avp("Destination-Realm", GATEWAY_REALM.encode()),
            avp("Destination-Host", GATEWAY_HOST.encode()),
            avp("MBMS-Bearer-Event-Notification", [*bearer, avp("MBMS-Bearer-Event", TERMINATED)]),
        ]
        header = MessageHeader(command_code=GNR)
        header.is_request = header.is_proxyable = True
        report(self.send_request(Message(header, avps)))

    def opening(self, session: str) -> list[Avp]:
        return [
            avp("Session-Id", session),
            avp("Auth-Application-Id", MB2C),
            avp("Auth-Session-State", constants.E_AUTH_SESSION_STATE_NO_STATE_MAINTAINED),
            avp("Origin-Host", HOST.encode()),
            avp("Origin-Realm", REALM.encode()),
            avp("Restart-Counter", RESTART_COUNTER),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", help="where to listen, on port 3868")
    parser.add_argument("peer", help="the Origin-Host of the next hop")
    parser.add_argument("mb2u_address")
    parser.add_argument("mb2u_port", type=int)
    parser.add_argument("lifetime", type=int, help="of a TMGI, in seconds")
    arguments = parser.parse_args()
    # The library warns of each connection that ends.
    logging.basicConfig(level=logging.ERROR)

    node = ReportingNode(HOST, REALM, [arguments.address], tcp_port=3868, vendor_ids=[TGPP])
    peer = node.add_peer(f"aaa://{arguments.peer}", GATEWAY_REALM)
    bmsc = BmSc(arguments.mb2u_address, arguments.mb2u_port, arguments.lifetime)
    node.add_application(bmsc, [peer], [REALM])
    node.start()  # type: ignore[no-untyped-call]
    print("LISTENING", flush=True)
    orders: dict[str, Callable[[], None]] = {
        "end-bearer": bmsc.end_bearer,
        "watchdog": lambda: node.send_dwr(peer.connection),
    }
    try:
        for line in sys.stdin:
            orders[line.strip()]()
    except Exception as error:
        print(repr(error), file=sys.stderr)
    # The library's threads would keep the process alive.
    os._exit(1)


if __name__ == "__main__":
    main()

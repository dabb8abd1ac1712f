"""Follows one call from start to end, against a gateway on this host.

It plays the MCPTT server and the BM-SC. Two groups share a bearer with one slot, so the second to
talk has to wait. It exits with 1 if voice or an event is missing. See docs/integration.md.
"""

from __future__ import annotations

import argparse
import contextlib
import socket
import struct
import sys
import time
from collections.abc import Iterator

import grpc
from google.rpc.error_details_pb2 import BadRequest
from grpc_status import rpc_status

from mbms.v1 import events_pb2 as events
from mbms.v1 import gateway_pb2 as rpc
from mbms.v1 import resources_pb2 as resources
from mbms.v1.gateway_pb2_grpc import GatewayStub

LOOPBACK = "127.0.0.1"
BEARER = "example"
DEADLINE = 10.0  # seconds, for each call and each packet
WHOLE_CALL = 60.0  # seconds; a real server watches without a deadline
FRAMES = 25
FRAME_TIME = 0.02


class Missing(Exception):
    """The gateway did not do what the call needs."""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("server", nargs="?", default="127.0.0.1:50051", help="or unix:PATH")
    server = parser.parse_args().server
    try:
        with grpc.insecure_channel(server) as channel, udp() as bmsc, udp() as media:
            gateway = GatewayStub(channel)
            with provisioned(gateway, bmsc, media) as (fire, police):
                follow_call(gateway, bmsc, media, fire, police)
    except Missing as missing:
        print(f"error: {missing}", file=sys.stderr)
        return 1
    except grpc.RpcError as error:
        print(f"error: {explain(error)}", file=sys.stderr)
        return 1
    return 0


@contextlib.contextmanager
def provisioned(
    gateway: GatewayStub, bmsc: socket.socket, media: socket.socket
) -> Iterator[list[resources.Group]]:
    """Creates a bearer and two groups, and deletes them afterwards, also after a failure."""
    bearer = resources.Bearer(
        id=BEARER,
        tmgi="0000ee00f110",
        multicast="239.1.0.238",
        max_bursts=1,
        bitrate=80_000,
        egress=resources.Egress(kind=resources.EGRESS_KIND_MB2U, to=address_of(bmsc)),
    )
    wanted = [
        resources.Group(
            id=name, uri=f"sip:{name}@example.org", bearers=[BEARER], server=[address_of(media)]
        )
        for name in ("example-fire", "example-police")
    ]
    with contextlib.ExitStack() as undo:
        gateway.CreateBearer(rpc.CreateBearerRequest(bearer=bearer), timeout=DEADLINE)
        print(f"created bearer {BEARER}, with one slot")
        undo.callback(print, "deleted what was created")
        undo.callback(gateway.DeleteBearer, rpc.DeleteBearerRequest(id=BEARER), timeout=DEADLINE)

        batch = rpc.BatchCreateGroupsRequest(groups=wanted)
        groups = list(gateway.BatchCreateGroups(batch, timeout=DEADLINE).groups)
        for group in groups:
            print(f"created group {group.id}, which receives at {group.address}:{group.port}")
            request = rpc.DeleteGroupRequest(id=group.id)
            undo.callback(gateway.DeleteGroup, request, timeout=DEADLINE)
        yield groups


def follow_call(
    gateway: GatewayStub,
    bmsc: socket.socket,
    media: socket.socket,
    fire: resources.Group,
    police: resources.Group,
) -> None:
    request = rpc.WatchEventsRequest(pool=fire.pool, bearer=BEARER)
    stream = gateway.WatchEvents(request, timeout=WHOLE_CALL)
    # Nothing that happens after this event can be missed in silence.
    expect(stream, events.EVENT_KIND_WATCH_STARTED)

    # Somebody in the fire group presses the button, and the slot is free.
    if not grant_floor(gateway, fire, ssrc=0x1111):
        raise Missing("the first talker got no slot")
    expect(stream, events.EVENT_KIND_BURST_ADMITTED, fire.id)
    talk(media, bmsc, fire, ssrc=0x1111)

    # The police group finds it taken. A server would now serve these listeners by unicast.
    if grant_floor(gateway, police, ssrc=0x2222):
        raise Missing("two talkers got the one slot")
    expect(stream, events.EVENT_KIND_BURST_REFUSED, police.id)

    # The first talker lets go, and the slot passes to the one who waits.
    release_floor(gateway, fire)
    expect(stream, events.EVENT_KIND_BURST_ENDED, fire.id)
    expect(stream, events.EVENT_KIND_BURST_PROMOTED, police.id)
    talk(media, bmsc, police, ssrc=0x2222)
    release_floor(gateway, police)
    expect(stream, events.EVENT_KIND_BURST_ENDED, police.id)

    for group in (fire, police):
        gateway.EndCall(rpc.EndCallRequest(group=group.id), timeout=DEADLINE)
        print(f"{group.id}: call ended")
    stream.cancel()


def grant_floor(gateway: GatewayStub, group: resources.Group, ssrc: int) -> bool:
    """Asks for a slot and announces the talker. Returns whether the bearer carries the voice."""
    slots = gateway.ReserveBurst(rpc.ReserveBurstRequest(group=group.id), timeout=DEADLINE)
    taken = rpc.FloorTaken(user=f"sip:talker-{ssrc:x}@example.org", talker_ssrc=ssrc)
    gateway.PublishFloor(rpc.PublishFloorRequest(group=group.id, taken=taken), timeout=DEADLINE)
    admitted = BEARER in slots.admitted_on
    print(f"{group.id}: floor taken, {'with' if admitted else 'without'} a slot")
    return admitted


def release_floor(gateway: GatewayStub, group: resources.Group) -> None:
    request = rpc.PublishFloorRequest(group=group.id, idle=rpc.FloorIdle())
    gateway.PublishFloor(request, timeout=DEADLINE)
    print(f"{group.id}: floor idle")


def expect(
    stream: Iterator[events.Event], kind: events.EventKind.ValueType, group: str = ""
) -> None:
    """Reads the next event that is not just a change of talker, and checks it."""
    wanted = f"{events.EventKind.Name(kind)} {group}".strip()
    for event in stream:
        if event.kind == events.EVENT_KIND_BURST_CHANGED:
            continue
        if (event.kind, event.group) != (kind, group):
            raise Missing(f"expected {wanted}, and got:\n{event}")
        print(f"  event {wanted}")
        return
    raise Missing(f"the events ended before {wanted}")


def talk(media: socket.socket, bmsc: socket.socket, group: resources.Group, ssrc: int) -> None:
    """Sends RTP, and checks that each packet reaches the BM-SC unchanged, on its subchannel."""
    for number in range(FRAMES):
        # The size and clock of AMR-WB at 12.65 kbit/s. The gateway never reads the payload.
        packet = struct.pack("!BBHII", 0x80, 96, number, number * 320, ssrc) + bytes([number] * 33)
        media.sendto(packet, (group.address, group.port))
        if receive(bmsc, group.subchannels[0].media_port) != packet:
            raise Missing(f"voice packet {number} of {group.id} was changed on the way")
        time.sleep(FRAME_TIME)
    print(f"{group.id}: {FRAMES} voice packets reached the BM-SC")


def receive(bmsc: socket.socket, port: int) -> bytes:
    """Returns the next payload for one port of the bearer, passing over Maps and floor messages."""
    give_up = time.monotonic() + DEADLINE
    with contextlib.suppress(TimeoutError):
        while time.monotonic() < give_up:
            # In MB2-U each datagram holds a whole IP packet, here IPv4.
            inner = bmsc.recv(2048)
            datagram = inner[(inner[0] & 0x0F) * 4 :]
            if int.from_bytes(datagram[2:4], "big") == port:
                return datagram[8:]
    raise Missing(f"no voice reached the BM-SC on port {port}")


def explain(error: grpc.RpcError) -> str:
    """Gives a refusal's code and, if the gateway names one, the field at fault."""
    if not isinstance(error, grpc.Call):
        return str(error)
    status = rpc_status.from_call(error)
    bad_request = BadRequest()
    if status and any(detail.Unpack(bad_request) for detail in status.details):
        fault = bad_request.field_violations[0]
        return f"{error.code().name} in the field {fault.field}: {fault.description}"
    return f"{error.code().name}: {error.details()}"


def udp() -> socket.socket:
    bound = socket.socket(socket.AF_INET, socket.SOCK_DGRAM)
    bound.bind((LOOPBACK, 0))
    bound.settimeout(DEADLINE)
    return bound


def address_of(bound: socket.socket) -> str:
    return f"{LOOPBACK}:{bound.getsockname()[1]}"


if __name__ == "__main__":
    sys.exit(main())

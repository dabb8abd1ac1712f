"""Sends the grpcurl requests of a page to a gateway, and compares the answers with the page's.

Usage: play_page.py PAGE HOST:PORT

It prints how many requests it has sent. A `json` block is an event that the watch must bring.
"""

import json
import re
import shlex
import sys
from collections.abc import Iterator
from pathlib import Path

import grpc
from google.protobuf import json_format, message_factory
from google.protobuf.message import Message

from mbms.v1 import gateway_pb2, gateway_pb2_grpc

PATIENCE_SECONDS = 60
BLOCK = re.compile(r"^```(console|json)\n(.*?)^```", re.DOTALL | re.MULTILINE)
CALL = re.compile(r"\$ (grpcurl .*?) mbms\.v1\.Gateway/(\w+)\n(.*)", re.DOTALL)
# What differs between runs: event numbers, times, burst IDs, the BM-SC's port and the SDP's ID.
VARYING = re.compile(r'("(?:number|id)": "|"destination": "127\.0\.0\.1:|o=- )\d+|("time": ")[^"]+')


def comparable(answer: str) -> str:
    return VARYING.sub(r"\1\2", json.dumps(json.loads(answer), sort_keys=True))


def expect(name: str, shown: str, answers: Iterator[Message]) -> None:
    """Reads answers until one is as shown. The page may leave out some events of a stream."""
    came = []
    try:
        for answer in answers:
            came.append(json_format.MessageToJson(answer))
            if comparable(came[-1]) == comparable(shown):
                return
    except grpc.RpcError as error:
        came.append(str(error))
    sys.exit("\n".join([f"{name}: the page shows", shown, "but the gateway answers", *came]))


def main(page: str, target: str) -> None:
    gateway = gateway_pb2_grpc.GatewayStub(grpc.insecure_channel(target))
    methods = gateway_pb2.DESCRIPTOR.services_by_name["Gateway"].methods_by_name
    events: Iterator[Message] = iter([])
    sent = 0
    for language, block in BLOCK.findall(Path(page).read_text()):
        if language == "json":
            expect("an event", block, events)
        elif call := CALL.fullmatch(block):
            command, name, shown = call.groups()
            words = shlex.split(command.replace("\\\n", ""))
            if words[:3] + words[4:] != ["grpcurl", "-plaintext", "-d", "127.0.0.1:50051"]:
                sys.exit(f"{name}: write it as grpcurl -plaintext -d REQUEST 127.0.0.1:50051")
            request = message_factory.GetMessageClass(methods[name].input_type)()
            json_format.Parse(words[3], request)
            answer = getattr(gateway, name)(request, timeout=PATIENCE_SECONDS)
            if isinstance(answer, Message):
                expect(name, shown, iter([answer]))
            else:
                events = answer
                expect(name, shown, events)
            sent += 1
    print(sent)


if __name__ == "__main__":
    main(*sys.argv[1:3])

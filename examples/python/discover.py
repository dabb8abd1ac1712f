"""Asks a gateway what it serves and whether it is well, with no generated code.

Usage: discover.py [HOST:PORT | unix:PATH]
"""

import sys

import grpc
from google.protobuf.descriptor_pool import DescriptorPool
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha.proto_reflection_descriptor_database import (
    ProtoReflectionDescriptorDatabase,
)

SERVICE = "mbms.v1.Gateway"


def main(target: str = "127.0.0.1:50051") -> None:
    with grpc.insecure_channel(target) as channel:
        # The published types of HealthStub leave its methods out.
        check = health_pb2_grpc.HealthStub(channel).Check  # type: ignore[attr-defined]
        for name in ("", SERVICE):
            answer = check(health_pb2.HealthCheckRequest(service=name), timeout=10)
            state = health_pb2.HealthCheckResponse.ServingStatus.Name(answer.status)
            print(f"health of {name or 'the server'}: {state}")

        reflection = ProtoReflectionDescriptorDatabase(channel)
        for name in sorted(reflection.get_services()):
            print(f"service {name}")
        for method in DescriptorPool(reflection).FindServiceByName(SERVICE).methods:
            print(f"rpc {method.name}({method.input_type.name}) -> {method.output_type.name}")


if __name__ == "__main__":
    main(*sys.argv[1:2])

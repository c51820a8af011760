"""Fetches a sketch file from a rocksync server, and prints the server's status.

It needs only grpcio, and the two modules that this makes of replica.proto:

    python -m grpc_tools.protoc -I. --python_out=. --grpc_python_out=. replica.proto

The token, if the server has one, is taken from ROCKSYNC_TOKEN.
"""

import argparse
import os
import sys
from pathlib import Path

import grpc
import replica_pb2
import replica_pb2_grpc

TIMEOUT_SECONDS = 120


def fetch(channel: grpc.Channel, family: str, capacity: int, output: Path) -> None:
    replica = replica_pb2_grpc.ReplicaStub(channel)
    token = os.environ.get("ROCKSYNC_TOKEN")
    call = {
        "metadata": [("authorization", f"Bearer {token}")] if token else [],
        "timeout": TIMEOUT_SECONDS,
    }

    request = replica_pb2.ExportRequest(family=family, capacity=capacity)
    pieces = replica.Export(request, **call)
    output.write_bytes(b"".join(piece.chunk for piece in pieces))

    for status in replica.GetStatus(replica_pb2.GetStatusRequest(), **call).families:
        readiness = replica_pb2.Readiness.Name(status.readiness)
        print(f"{status.name}: {status.rows} rows, {status.scheme}, {readiness}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("address", help="HOST:PORT")
    parser.add_argument("family")
    parser.add_argument("capacity", type=int, help="how many differing rows to resolve")
    parser.add_argument("output", type=Path)
    parser.add_argument("--tls-ca", type=Path, help="use TLS, and trust this authority")
    args = parser.parse_args()

    if args.tls_ca:
        trust = grpc.ssl_channel_credentials(args.tls_ca.read_bytes())
        channel = grpc.secure_channel(args.address, trust)
    else:
        channel = grpc.insecure_channel(args.address)
    try:
        with channel:
            fetch(channel, args.family, args.capacity, args.output)
    except grpc.RpcError as error:
        sys.exit(f"{error.code().name}: {error.details()}")


if __name__ == "__main__":
    main()

"""`alcmv-stream keys`: keys that encrypt the messages and admit clients."""

import argparse
from pathlib import Path

from alcmv_stream.errors import printable


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("folder", type=Path, metavar="FOLDER", help="the service's folder; made if it is not there")
    parser.add_argument("--client", default="client", metavar="NAME", help="the client to admit (default: client)")


def run(args: argparse.Namespace) -> int:
    from alcmv_stream.publish import keys

    keys.client_folder(args.folder, args.client)
    keys.make_service(args.folder)
    client = keys.add_client(args.folder, args.client)
    print(printable(f"For the service:  alcmv-stream run --keys {args.folder}"))
    print(printable(f"For the client:   alcmv-stream listen --keys {client}"))
    print("Copy only the client's folder to its computer. Deleting it here refuses that client's next connection.")
    return 0

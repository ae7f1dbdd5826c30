"""`alcmv-stream view`: the live page of a service that is already running."""

import argparse

from alcmv_stream.cli import options
from alcmv_stream.errors import optional
from alcmv_stream.viewer import launch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--connect", default=options.DEFAULT_ADDRESS, metavar="ADDRESS")
    launch.add_page_arguments(parser)
    options.add_duration(parser)


def run(args: argparse.Namespace) -> int:
    optional("aiohttp", "view")
    return 0

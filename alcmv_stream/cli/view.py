"""`alcmv-stream view`: the live page of a service that is already running."""

import argparse
import math
import time

from alcmv_stream.cli import options
from alcmv_stream.errors import optional
from alcmv_stream.viewer import launch


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_connect(parser)
    launch.add_page_arguments(parser)
    options.add_duration(parser)


def run(args: argparse.Namespace) -> int:
    optional("aiohttp", "view")

    from alcmv_stream.viewer.server import serve

    end = time.monotonic() + (args.duration or math.inf)
    page = args.view_port, args.allow_origin
    serve(args.connect, args.keys, *page, lambda url: launch.announce(args, url), lambda: time.monotonic() > end)
    return 0

"""LSL in, ZeroMQ out, and no work between: python relay.py STREAM ADDRESS."""

import sys

import msgpack
import zmq

from alcmv_stream.io.lsl import library


def main(name: str, address: str) -> None:
    library.load_liblsl()
    import pylsl

    socket: zmq.Socket[bytes] = zmq.Context().socket(zmq.PUB)
    socket.bind(address)
    inlet = pylsl.StreamInlet(pylsl.resolve_byprop("name", name, timeout=30)[0], recover=False, as_numpy=True)
    while True:
        _, stamps = inlet.pull_chunk(timeout=1, min_samples=1)
        for stamp in stamps.tolist():
            socket.send(b"sources " + msgpack.packb({"t": stamp, "warm": True}))


if __name__ == "__main__":
    main(*sys.argv[1:])

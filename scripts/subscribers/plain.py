"""The least that a client needs: pip install pyzmq msgpack, then python plain.py [ADDRESS]."""

import sys

import msgpack
import zmq

socket: "zmq.Socket[bytes]" = zmq.Context().socket(zmq.SUB)
socket.subscribe(b"sources ")
socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:5556")

while True:
    frame = socket.recv()
    while socket.poll(0):  # skip to the newest: a backlog is the past
        frame = socket.recv()
    message = msgpack.unpackb(frame.split(b" ", 1)[1])
    if message["warm"] and not message["artifact"] and message["sources"] and message["sources"][0]["significant"]:
        best = message["sources"][0]
        print(best["region"], *best["mni_mm"], flush=True)

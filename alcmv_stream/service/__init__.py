"""The live service: its loop, its messages, ZeroMQ and the control path."""

"""Results out: messages, ZeroMQ, LSL, OSC and result files."""

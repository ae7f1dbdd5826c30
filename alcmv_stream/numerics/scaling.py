"""A stream's numbers as volts. NumPy takes several times as long for the few samples that an update waits for."""

from alcmv_stream.numerics.jit import kernel
from alcmv_stream.results import Array


@kernel
def scale(samples: Array, channels: Array, start: int, stop: int, volts: Array) -> None:
    """Fill these rows of `volts`. Each of the `channels` has the `column` of `samples`, a `factor` and a `shift`."""
    for i in range(start, stop):
        lost = True  # a sample of zeros stands for a lost one, and has to stay so
        for c in range(len(channels)):
            lost &= samples[i, channels[c].column] == 0
        for c in range(len(channels)):
            volts[i, c] = 0.0 if lost else samples[i, channels[c].column] * channels[c].factor + channels[c].shift

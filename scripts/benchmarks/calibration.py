"""Whether fitting a decoder in a running service delays its updates. It takes about five minutes.

From the folder scripts/: python -m benchmarks.calibration [TRIALS_OF_EACH_HAND]
"""

import random
import sys
import tempfile
import time

import numpy as np

from alcmv_stream import Subscriber
from alcmv_stream._utils import processes
from benchmarks.ports import free_address


def latencies(game: Subscriber, seconds: float) -> list[float]:
    """Milliseconds from the newest sample to sending, of the updates that come in this time."""
    end = time.monotonic() + seconds
    found = []
    while (left := end - time.monotonic()) > 0:
        if update := game.receive(left):
            found.append(1000 * (update.t_sent - update.t))
    return found


def main(trials: int) -> None:
    address = free_address()
    with tempfile.TemporaryDirectory() as folder:
        flags = ["--demo", "--control", "--no-browser", "--view-port", "0", "--bind", address, "--folder", folder]
        with (
            processes.child_process([sys.executable, "-m", "alcmv_stream", "play", *flags]),
            Subscriber(address, "sources") as game,
        ):
            game.receive()
            latencies(game, 5)
            phases = {"playing": latencies(game, 10), "collecting": [], "fitting and swapping": []}
            game.send("start_calibration")
            for hand in random.sample(["left", "right"] * trials, 2 * trials):
                game.cue(hand, 4)
                phases["collecting"] += latencies(game, 6.5)
            began = time.monotonic()
            reply = game.send("end_calibration")
            while reply.state == "fitting":
                phases["fitting and swapping"] += latencies(game, 0.1)
                reply = game.send("calibration")
            print(f"The fit took {time.monotonic() - began:.1f} s. {reply.verdict}")
            phases["fitting and swapping"] += latencies(game, 0.5)
    print("| Latency, ms | Updates | Median | 99th percentile | Worst |\n|---|---|---|---|---|")
    for name, values in phases.items():
        figures = " | ".join(f"{ms:.1f}" for ms in np.percentile(values, (50, 99, 100)))
        print(f"| {name.capitalize()} | {len(values)} | {figures} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 20)

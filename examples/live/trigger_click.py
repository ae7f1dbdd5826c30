"""Play a click on each phase trigger.

pip install sounddevice
alcmv-stream run --config alpha-trigger
python examples/live/trigger_click.py [ADDRESS]

Run it on the service's computer, whose LSL clock the triggers' times are on.
"""

import sys
from collections import deque

import numpy as np
import sounddevice
from pylsl import local_clock

from alcmv_stream import Subscriber

RATE = 48_000
CLICK_SAMPLES = 10
VOLUME = 0.2

due = deque[float]()  # the times of the clicks that are still to be played


def fill(block: np.ndarray, n_samples: int, *_: object) -> None:
    """Put a click on the very sample that will be heard at its trigger's time."""
    block.fill(0)
    heard = local_clock() + speaker.latency
    while due and (start := round((due[0] - heard) * RATE)) < n_samples:
        due.popleft()
        if start >= 0:
            block[start : start + CLICK_SAMPLES] = VOLUME
        else:
            print(f"Skipped a click that was {-1000 * start / RATE:.0f} ms late. Raise the trigger's lead.")


speaker = sounddevice.OutputStream(RATE, channels=1, latency="low", callback=fill)
with speaker, Subscriber(*sys.argv[1:], topics=["trigger"]) as subscriber:
    print(f"The sound card takes {1000 * speaker.latency:.0f} ms of each trigger's lead.")
    for trigger in subscriber:
        due.append(trigger.t)

"""The time from a sample to the trainee's screen, through LSL, the service, the web server and Chromium.

From the folder scripts/, with nothing else running: python -m benchmarks.screen [--seconds 60] [--headed]
"""

import argparse
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import uuid
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from playwright.sync_api import sync_playwright
from pylsl import local_clock

from alcmv_stream._utils.processes import background_thread
from alcmv_stream.io.lsl import library
from alcmv_stream.io.lsl.outlet import eeg_outlet
from alcmv_stream.results import Array
from benchmarks.engine import SFREQ
from benchmarks.service import microvolts, stream_header
from pages import hardware, table

# The page notes the update that it draws while it prepares a frame. A message posted then runs once that is painted.
_WATCH = """() => {
  const channel = new MessageChannel();
  window.painted = [];
  channel.port1.onmessage = ({ data }) => painted.push([data, performance.now() / 1000]);
  new MutationObserver(() => channel.port2.postMessage(Number(document.body.dataset.t)))
    .observe(document.body, { attributeFilter: ["data-t"] });
}"""


def _send(name: str, samples: Array, stamps: list[float], done: threading.Event) -> None:
    """One sample at a time, stamped as it leaves."""
    outlet = eeg_outlet(stream_header(name))
    start = local_clock()
    while not done.is_set():
        time.sleep(max(start + len(stamps) / SFREQ - local_clock(), 0))
        stamps.append(local_clock())
        outlet.push_sample(samples[len(stamps) % len(samples)], stamps[-1])


def _clock_offset(page: Any) -> float:
    """What to add to the page's clock to get LSL's, from the quickest of many round trips."""
    trips = [(local_clock(), page.evaluate("performance.now() / 1000"), local_clock()) for _ in range(50)]
    sent, theirs, back = min(trips, key=lambda trip: trip[2] - trip[0])
    return float((sent + back) / 2 - theirs)


def delays(seconds: float, recording: Path | None = None, headed: bool = False) -> dict[str, Array]:
    """Seconds, at default settings with 24 electrodes, while the practitioner's page is open too."""
    name = f"benchmark-{uuid.uuid4().hex[:6]}"
    samples = microvolts(recording)
    stamps = list[float]()
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))
        stack.enter_context(background_thread("amplifier", lambda done: _send(name, samples, stamps, done)))
        flags = f"--person benchmark --stream {name} --baseline 3 --block 3600 --no-browser --view-port 0".split()
        command = [sys.executable, "-m", "alcmv_stream", "feedback", *flags, "--folder", folder]
        child = stack.enter_context(subprocess.Popen(command, stderr=subprocess.PIPE, encoding="utf-8"))
        stack.callback(child.kill)
        urls = (found[0] for line in child.stderr or () if (found := re.search(r"http://\S+", line)))
        program = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
        browser = stack.enter_context(sync_playwright()).chromium.launch(executable_path=program, headless=not headed)
        practitioner = browser.new_page()
        screen = browser.new_page()
        for page in (practitioner, screen):
            page.set_default_timeout(120_000)
            page.goto(next(urls))
        screen.click("#ready")
        practitioner.click("#start:enabled")
        screen.wait_for_selector("[data-scene=feedback]")
        screen.evaluate(_WATCH)
        screen.wait_for_timeout(1000 * seconds)
        shown, painted = np.array(screen.evaluate("painted")).T
        painted += _clock_offset(screen)
    first = np.r_[True, np.diff(shown) > 0]
    shown = shown[first]
    painted = painted[first]
    sent = np.array(stamps)
    sent = sent[(sent > shown[0]) & (sent <= shown[-1])]
    return {
        "From an update's newest sample to its frame": painted - shown,
        "From any sample to the first frame that holds it": painted[np.searchsorted(shown + 5e-4, sent)] - sent,
    }


def measure(seconds: float, recording: Path | None = None, headed: bool = False) -> str:
    rows = [
        [name, *(f"{1000 * delay:.0f} ms" for delay in np.percentile(found, (50, 95, 99)))]
        for name, found in delays(seconds, recording, headed).items()
    ]
    return table(["To the trainee's screen", "Median", "95th percentile", "99th percentile"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--headed", action="store_true", help="use a real window, and so the graphics card")
    args = parser.parse_args()
    library.load_liblsl()
    print(f"{measure(args.seconds, headed=args.headed)}\n\nMeasured on: {hardware()}.")

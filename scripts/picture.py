"""Take the README's picture: the live view, in Chromium, of one real person's EEG with closed eyes.

python scripts/picture.py --data FOLDER
"""

import argparse
import re
import shutil
import subprocess
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from playwright.sync_api import sync_playwright

from alcmv_stream._utils import processes
from benchmarks.ports import free_address
from pages import DOCS
from validation import CAP_24

_WINDOW = {"width": 1366, "height": 768}
_SETTINGS = ("--pick", ",".join(CAP_24), "--band", "alpha", "--region", "occipital-lh")
_FILLING_MS = 14_000  # until the time courses reach across the page
_TIMEOUT_MS = 180_000


@contextmanager
def running(*arguments: str) -> Iterator["subprocess.Popen[str]"]:
    command = [sys.executable, "-m", "alcmv_stream", *arguments]
    with processes.start_child(command, stderr=subprocess.PIPE, text=True, errors="replace") as child:
        try:
            yield child
        finally:
            processes.stop_child(child)


def take_picture(recording: Path, browser_path: str, out: Path) -> None:
    name = f"{recording.stem}-{uuid.uuid4().hex[:4]}"
    view = ("--view", "--view-port", "0", "--no-browser", "--bind", free_address())
    with running("run", "--stream", name, *_SETTINGS, *view) as service, sync_playwright() as playwright:
        urls = (found[0] for line in service.stderr or () if (found := re.search(r"http://\S+", line)))
        page = playwright.chromium.launch(executable_path=browser_path).new_page()
        page.set_viewport_size(_WINDOW)  # type: ignore[arg-type]
        page.set_default_timeout(_TIMEOUT_MS)
        page.goto(next(urls))
        with running("replay", str(recording), "--name", name, "--loop"):
            page.locator("#verdict.finding").wait_for()
            page.wait_for_timeout(_FILLING_MS)
            page.locator("#verdict.finding").wait_for()
            page.screenshot(path=out)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds eegmmidb/")
    parser.add_argument("--person", default="S004")
    parser.add_argument("--out", type=Path, default=DOCS / "images" / "viewer.png")
    args = parser.parse_args()
    recording = args.data / "eegmmidb" / f"{args.person}R02.edf"
    if not recording.is_file():
        parser.error(f"{recording} does not exist. docs/validation.md lists the data.")
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if browser is None:
        parser.error("The picture needs Chromium or Chrome on the PATH.")
    take_picture(recording, browser, args.out)


if __name__ == "__main__":
    main()
